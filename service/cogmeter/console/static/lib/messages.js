// One headset's messages, by kind: "workload", "quality", "erp", "assr", "marker" and "status"
// (each second), and "open" and "close" for the connection itself.
import { headsetPath } from "./api.js";
import { openSocket } from "./socket.js";

const SILENCE_MS = 6000;

export class MessageStream {
  /** The newest message of each kind. */
  latest = {};
  connected = false;
  /** Unlike `!connected`, false while it first connects. */
  isLost = false;
  #arrivedMs = {};
  #handlers = new Set();
  #socket;

  constructor(headsetId) {
    this.#socket = openSocket(`${headsetPath(headsetId)}/ws`, {
      silenceMs: SILENCE_MS,
      onOpen: () => {
        delete this.latest.features; // The daemon may have restarted without them.
        this.#setConnected(true);
      },
      onClose: () => this.#setConnected(false),
      onMessage: (message) => {
        this.latest[message.kind] = message;
        this.#arrivedMs[message.kind] = performance.now();
        this.#emit(message.kind, message);
      },
    });
  }

  get status() {
    return this.latest.status;
  }

  get hasSignal() {
    return (this.latest.quality?.state ?? "no_signal") !== "no_signal";
  }

  /** Returns the function that ends the subscription. */
  on(kind, handler) {
    const entry = { kind, handler };
    this.#handlers.add(entry);
    return () => this.#handlers.delete(entry);
  }

  /** Seconds since a message of this kind arrived; Infinity if none has. */
  ageS(kind) {
    return (performance.now() - (this.#arrivedMs[kind] ?? -Infinity)) / 1000;
  }

  close() {
    this.#handlers.clear();
    this.#socket.close();
  }

  #setConnected(connected) {
    [this.connected, this.isLost] = [connected, !connected];
    this.#emit(connected ? "open" : "close");
  }

  #emit(kind, message) {
    for (const entry of this.#handlers) if (entry.kind === kind) entry.handler(message);
  }
}
