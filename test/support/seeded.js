import fc from 'fast-check';

/** The same short run every time. `FUZZ_RUNS` makes it longer and `FUZZ_SEED` another one. */
export const seeded = (runs, seed = 20_080_331) => ({
  seed: Number(process.env.FUZZ_SEED ?? seed),
  // Never fewer: some tests also check that their inputs have reached every outcome.
  numRuns: Math.max(runs, Number(process.env.FUZZ_RUNS ?? 0)),
});

/** Text made of the given pieces, with now and then any character at all. */
export function soup(pieces, maxLength = 20) {
  const piece = fc.oneof(
    { weight: 20, arbitrary: fc.constantFrom(...pieces) },
    { weight: 1, arbitrary: fc.string({ unit: 'binary', maxLength: 2 }) },
  );
  return fc.array(piece, { maxLength, size: 'max' }).map((chosen) => chosen.join(''));
}

/** A valid text with a few stretches replaced by `junk`. */
export function damaged(text, junk) {
  const edit = fc.tuple(fc.noBias(fc.nat(text.length)), fc.nat(12), junk);
  return fc
    .array(edit, { minLength: 1, maxLength: 3 })
    .map((edits) => edits.reduce((now, [at, cut, put]) => now.slice(0, at) + put + now.slice(at + cut), text));
}

/** Mostly valid input, with a few bytes changed or its end missing. */
export const damagedBytes = (valid) =>
  fc
    .tuple(valid, fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 }), fc.option(fc.nat(), { freq: 2 }))
    .map(([whole, changes, cut]) => {
      const copy = Buffer.from(whole);
      for (const [at, byte] of changes) copy[at % copy.length] = byte;
      return cut === null ? copy : copy.subarray(0, cut % (copy.length + 1));
    });

/** How the runtime words a fault of ours, as opposed to an error written for the user. */
export const INTERNAL =
  /Cannot read prop|is not a function|is not iterable|Cannot destructure|call stack|Invalid (array|string) length|URI malformed/;
