/**
 * The characters that a pattern's matches can start with, like PCRE's start bitmap. Most rules fail on the first character,
 * and unlike a literal prefix this also covers `(blog|notes)/.*`. It is folded into one small integer, because with a
 * thousand users' rules every object that a test has to read is a cache miss.
 */
import type { RE2JS } from 're2js';

const BITS = 30;
const ASCII = 128;
export const ANY_INITIAL = 2 ** BITS - 1;

/** RE2JS's opcodes: ALT and ALT_MATCH; CAPTURE, EMPTY_WIDTH and NOP; RUNE and RUNE1. */
const BRANCHES = [1, 2];
const READS_NOTHING = [3, 4, 7];
const READS_CLASS = [8, 9];

interface Instruction {
  readonly op: number;
  readonly out: number;
  readonly arg: number;
  matchRune(code: number): boolean;
}

export function initialsOf(compiled: RE2JS): number {
  const { inst, start } = compiled.re2().prog as { inst: Instruction[]; start: number };
  const reached = new Set([start]);
  let initials = 0;
  for (const index of reached) {
    const instruction = inst[index] as Instruction;
    const { op, out, arg } = instruction;
    if (BRANCHES.includes(op)) reached.add(out).add(arg);
    else if (READS_NOTHING.includes(op)) reached.add(out);
    else if (!READS_CLASS.includes(op)) return ANY_INITIAL;
    else for (let code = 0; code < ASCII; code++) if (instruction.matchRune(code)) initials |= 1 << (code % BITS);
  }
  return initials;
}

/** False only if no match can start where `text` does. */
export function mayStart(initials: number, text: string): boolean {
  const code = text.length === 0 ? ASCII : text.charCodeAt(0);
  return code >= ASCII || ((initials >> (code % BITS)) & 1) === 1;
}
