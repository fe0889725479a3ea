// What has happened in the run, and what has gone wrong.
const SHOWN_OF_A_KIND = 8;

export const counts = {};
export const failures = {};

export function count(what) {
  counts[what] = (counts[what] ?? 0) + 1;
}

export function say(text) {
  console.log(`${new Date().toISOString().slice(11, 23)} ${text}`);
}

export function fail(kind, detail) {
  failures[kind] = (failures[kind] ?? 0) + 1;
  if (failures[kind] <= SHOWN_OF_A_KIND) say(`FAIL ${kind}: ${detail}`);
}
