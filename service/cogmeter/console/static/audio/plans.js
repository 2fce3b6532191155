// What is played when. A plan is a list of { atS, sound?, marker?, block?, rest? } in time order.
// Oddball blocks come in the order ABBA BAAB, from a random start. Targets have at least two other
// sounds between them. A block is marked `oddball/easy` or `oddball/hard`, and closes with
// `oddball/end`, even if it is stopped.

export const ODDBALL = { blocks: 4, soundsPerBlock: 75, intervalS: 1, restS: 10, leadS: 3 };
export const CLICKS = { trains: 120, intervalS: 1.2, jitterS: 0.3, leadS: 3 };

const SOUNDS_PER_TARGET = 5;
// Long enough for the last response to be recorded whole.
const TAIL_S = 2;

const below = (count, random) => Math.floor(random() * count);

/** About one in five is a target. A block opens with two standards, and two lie between targets. */
function targetPositions(count, random) {
  // Their number varies, or the wearer would soon know it without counting.
  const gaps = Array(Math.round((count / SOUNDS_PER_TARGET) * (0.85 + 0.3 * random()))).fill(2);
  for (let spare = count - 3 * gaps.length; spare > 0; spare--) {
    const index = below(gaps.length + 1, random);
    if (index < gaps.length) gaps[index] += 1;
  }
  let position = -1;
  return new Set(gaps.map((gap) => (position += gap + 1)));
}

/** Blocks go A B B A, B A A B, so that slow drift falls on both conditions alike. */
export function oddballPlan(settings = {}, random = Math.random) {
  const { blocks, soundsPerBlock, intervalS, restS, leadS } = { ...ODDBALL, ...settings };
  const conditions = random() < 0.5 ? ["easy", "hard"] : ["hard", "easy"];
  const plan = [];
  let atS = leadS;
  for (let block = 0; block < blocks; block++) {
    const condition = conditions[[0, 1, 1, 0, 1, 0, 0, 1][block % 8]];
    const targets = targetPositions(soundsPerBlock, random);
    plan.push({ atS, marker: `oddball/${condition}`, block: { index: block, blocks, condition } });
    for (let index = 0; index < soundsPerBlock; index++) {
      atS += intervalS;
      const isTarget = targets.has(index);
      const place = isTarget ? "right" : random() < 0.5 ? "left" : "centre";
      plan.push({ atS, sound: `${condition}/${place}`, marker: isTarget ? "target" : "standard" });
    }
    atS += TAIL_S;
    plan.push({ atS, marker: "oddball/end", rest: block < blocks - 1 });
    atS += restS;
  }
  return plan;
}

/** The routine's oddball: high tones among low ones, in one block. */
export function tonePlan({ tones, intervalS, leadS }, random = Math.random) {
  const targets = targetPositions(tones, random);
  const plan = Array.from({ length: tones }, (_, index) => ({
    atS: leadS + index * intervalS,
    ...(targets.has(index) ? { sound: "tone/high", marker: "target" } : { sound: "tone/low", marker: "standard" }),
  }));
  return [...plan, { atS: plan.at(-1).atS + TAIL_S }];
}

/** The pauses vary, so that mains hum cannot keep its phase from one train to the next. */
export function clickPlan(settings = {}, random = Math.random) {
  const { trains, intervalS, jitterS, leadS } = { ...CLICKS, ...settings };
  const plan = [];
  let atS = leadS;
  for (let index = 0; index < trains; index++) {
    plan.push({ atS, sound: "clicks", marker: "40Hz" });
    atS += intervalS + jitterS * random();
  }
  return [...plan, { atS: plan.at(-1).atS + TAIL_S }];
}
