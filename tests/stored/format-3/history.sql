PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE dismissals (
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            device TEXT NOT NULL,
            last_day TEXT NOT NULL,
            unix_s REAL NOT NULL,
            PRIMARY KEY (person, device));
INSERT INTO "dismissals" VALUES('49915e0d7d4b402e','464d5569','2026-09-01',1798123740.69437);
CREATE TABLE notes (
            id TEXT PRIMARY KEY,
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            day TEXT NOT NULL,
            text TEXT NOT NULL);
INSERT INTO "notes" VALUES('ed95770b','49915e0d7d4b402e','2026-09-02','had flu');
CREATE TABLE outbox (
            position INTEGER PRIMARY KEY,
            sitting TEXT NOT NULL UNIQUE REFERENCES sittings ON DELETE CASCADE,
            headset TEXT NOT NULL);
INSERT INTO "outbox" VALUES(1,'d5b853ae-18b6-4a1f-b1fd-4c65265fb651','ann');
CREATE TABLE people (id TEXT PRIMARY KEY, name TEXT NOT NULL);
INSERT INTO "people" VALUES('49915e0d7d4b402e','Ann');
CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL);
INSERT INTO "settings" VALUES('stale_after_days',10);
CREATE TABLE sittings (
            id TEXT PRIMARY KEY,
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            unix_s REAL NOT NULL,
            message TEXT NOT NULL, kind TEXT NOT NULL DEFAULT 'rest', day TEXT NOT NULL DEFAULT '');
INSERT INTO "sittings" VALUES('1a5dc830-5871-4d11-8f36-ae77f91d3ad8','49915e0d7d4b402e',1788264000.0,'{"v":1,"id":"ann","kind":"rest","seq":0,"t":49.992188,"time":"2026-09-01T12:00:00.000Z","model":"rest","state":"ok","reason":null,"quality":1.0,"probabilities":null,"features":{"relative_power":{"all":{"delta":0.5646,"theta":0.217,"alpha1":0.0677,"alpha2":0.0602,"beta":0.0905},"frontal":{"delta":0.5691,"theta":0.2173,"alpha1":0.0656,"alpha2":0.0555,"beta":0.0925},"posterior":{"delta":0.5601,"theta":0.2167,"alpha1":0.0699,"alpha2":0.0649,"beta":0.0885}},"theta_alpha_ratio":1.6966,"peak_alpha_hz":10.81,"clean_s":48,"electrodes":["F3","F4","P3","P4"]},"screening":"off","device":{"profile":"simulated","electrodes":["F3","F4","P3","P4"]},"source":"import","recording_digest":"0123456789abcdef0123456789abcdef","history_status":"counted","history_reason":null,"sitting_id":"1a5dc830-5871-4d11-8f36-ae77f91d3ad8","person":"Ann"}','rest','2026-09-01');
INSERT INTO "sittings" VALUES('d3b3fdf5-eb52-498e-9f21-a03d05674486','49915e0d7d4b402e',1788350400.0,'{"v":1,"id":"ann","kind":"rest","seq":0,"t":49.992188,"time":"2026-09-02T12:00:00.000Z","model":"rest","state":"ok","reason":null,"quality":1.0,"probabilities":null,"features":{"relative_power":{"all":{"delta":0.5646,"theta":0.217,"alpha1":0.0677,"alpha2":0.0602,"beta":0.0905},"frontal":{"delta":0.5691,"theta":0.2173,"alpha1":0.0656,"alpha2":0.0555,"beta":0.0925},"posterior":{"delta":0.5601,"theta":0.2167,"alpha1":0.0699,"alpha2":0.0649,"beta":0.0885}},"theta_alpha_ratio":1.6966,"peak_alpha_hz":10.81,"clean_s":48,"electrodes":["F3","F4","P3","P4"]},"screening":"off","device":{"profile":"simulated","electrodes":["F3","F4","P3","P4"]},"source":"amplifier","history_status":"confirmed","history_reason":null,"sitting_id":"d3b3fdf5-eb52-498e-9f21-a03d05674486","person":"Ann"}','rest','2026-09-02');
INSERT INTO "sittings" VALUES('a9849324-3d82-42d9-a091-cefaacb02587','49915e0d7d4b402e',1788436800.0,'{"v":1,"id":"ann","kind":"rest","seq":0,"t":49.992188,"time":"2026-09-03T12:00:00.000Z","model":"rest","state":"ok","reason":null,"quality":1.0,"probabilities":null,"features":{"relative_power":{"all":{"delta":0.5646,"theta":0.217,"alpha1":0.0677,"alpha2":0.0602,"beta":0.0905},"frontal":{"delta":0.5691,"theta":0.2173,"alpha1":0.0656,"alpha2":0.0555,"beta":0.0925},"posterior":{"delta":0.5601,"theta":0.2167,"alpha1":0.0699,"alpha2":0.0649,"beta":0.0885}},"theta_alpha_ratio":1.6966,"peak_alpha_hz":10.81,"clean_s":48,"electrodes":["F3","F4","P3","P4"]},"screening":"off","device":{"profile":"simulated","electrodes":["F3","F4","P3","P4"]},"source":"amplifier","history_status":"held","history_reason":"very unlike this person''s own sittings","sitting_id":"a9849324-3d82-42d9-a091-cefaacb02587","person":"Ann"}','rest','2026-09-03');
INSERT INTO "sittings" VALUES('d5b853ae-18b6-4a1f-b1fd-4c65265fb651','49915e0d7d4b402e',1788523200.0,'{"v":1,"id":"ann","kind":"rest","seq":0,"t":49.992188,"time":"2026-09-04T12:00:00.000Z","model":"rest","state":"ok","reason":null,"quality":1.0,"probabilities":null,"features":{"relative_power":{"all":{"delta":0.5646,"theta":0.217,"alpha1":0.0677,"alpha2":0.0602,"beta":0.0905},"frontal":{"delta":0.5691,"theta":0.2173,"alpha1":0.0656,"alpha2":0.0555,"beta":0.0925},"posterior":{"delta":0.5601,"theta":0.2167,"alpha1":0.0699,"alpha2":0.0649,"beta":0.0885}},"theta_alpha_ratio":1.6966,"peak_alpha_hz":10.81,"clean_s":48,"electrodes":["F3","F4","P3","P4"]},"screening":"off","device":{"profile":"simulated","electrodes":["F3","F4","P3","P4"]},"source":"replay","history_status":"left_out","history_reason":"a replay","sitting_id":"d5b853ae-18b6-4a1f-b1fd-4c65265fb651","person":"Ann"}','rest','2026-09-04');
INSERT INTO "sittings" VALUES('e0a093a6-34e2-4ce1-b4c6-3a1b41f2d625','49915e0d7d4b402e',1788264240.0,'{"v":1,"id":"den","kind":"oddball","model":"oddball","seq":0,"t":1.0,"time":"2026-09-01T12:04:00.000Z","state":"ok","reason":null,"quality":1.0,"probabilities":null,"amplitude_uv":6.0,"latency_s":0.375,"electrode":"TP9","p":0.002,"targets":40,"standards":160,"difference":{"times_s":[-0.1875,-0.15625,-0.125,-0.09375,-0.0625,-0.03125,0.0,0.03125,0.0625,0.09375,0.125,0.15625,0.1875,0.21875,0.25,0.28125,0.3125,0.34375,0.375,0.40625,0.4375,0.46875,0.5,0.53125,0.5625,0.59375,0.625,0.65625,0.6875,0.71875,0.75,0.78125],"uv":{"TP9":[0,0,0,0,0,0,0,0,0,0,0,0,0,0,0.0,1.5,3.0,4.5,6.0,4.5,3.0,1.5,0.0,0,0,0,0,0,0,0,0,0]},"error_uv":{"TP9":[1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1,1]}},"device":{"profile":"simulated","electrodes":["AF7","AF8","TP9","TP10"]},"source":"amplifier","history_status":"counted","history_reason":null,"sitting_id":"e0a093a6-34e2-4ce1-b4c6-3a1b41f2d625","person":"Ann"}','oddball','2026-09-01');
INSERT INTO "sittings" VALUES('0815cb94-a337-49ab-8968-850d45bfc2fb','49915e0d7d4b402e',1788264420.0,'{"v":1,"id":"den","kind":"assr","model":"assr","t":1.0,"time":"2026-09-01T12:07:00.000Z","state":"ok","reason":null,"quality":1.0,"trials":30,"electrode":"TP9","phase_coherence":0.6,"snr":2.0,"amplitude_uv":0.2,"frequency_hz":40.0,"p":0.035,"withheld":0,"responses":[{"event":"40Hz","frequency_hz":40.0,"trials":30,"electrode":"TP9","phase_coherence":0.6,"snr":2.0,"amplitude_uv":0.2}],"device":{"profile":"simulated","electrodes":["AF7","AF8","TP9","TP10"]},"source":"amplifier","history_status":"counted","history_reason":null,"sitting_id":"0815cb94-a337-49ab-8968-850d45bfc2fb","person":"Ann"}','assr','2026-09-01');
CREATE TABLE summaries (
            person TEXT NOT NULL REFERENCES people ON DELETE CASCADE,
            kind TEXT NOT NULL,
            unix_s REAL NOT NULL,
            fields TEXT NOT NULL);
CREATE INDEX sittings_by_person ON sittings (person, unix_s);
CREATE INDEX summaries_by_person ON summaries (person, unix_s);
CREATE INDEX sittings_by_kind ON sittings (person, kind, unix_s);
COMMIT;
