import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileLinear } from '../../dist/src/base/patterns/compile-pattern.js';
import { initialsOf, mayStart } from '../../dist/src/base/patterns/initials.js';
import { seeded } from '../support/seeded.js';

const ATOMS = [
  'a',
  'b',
  'K',
  's',
  '/',
  'é',
  '\\x{212a}',
  '\\x{17f}',
  '.',
  '[^a]',
  '[a-c]',
  '\\d',
  '\\W',
  '^',
  '$',
  '\\b',
  '',
];
const { pattern } = fc.letrec((tie) => ({
  pattern: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(...ATOMS),
    fc.tuple(tie('pattern'), fc.constantFrom('', '|'), tie('pattern')).map((parts) => parts.join('')),
    fc
      .tuple(
        fc.constantFrom('(', '(?:', '(?i:', '(?-s:'),
        tie('pattern'),
        fc.constantFrom(')', ')?', ')*', ')+', '){0,2}?'),
      )
      .map((parts) => parts.join('')),
  ),
}));
const CHARACTERS = ['', ...'abcAkKsS/é1\n\u212a'];
const TEXTS = CHARACTERS.flatMap((first) => CHARACTERS.map((second) => first + second));

test('the first character never rules out a text that the pattern matches', () => {
  fc.assert(
    fc.property(pattern, (source) => {
      const compiled = compileLinear(source);
      const initials = initialsOf(compiled);
      expect(TEXTS.filter((text) => !mayStart(initials, text) && compiled.testExact(text))).toEqual([]);
    }),
    seeded(1000, 30),
  );
});

test('the first character rules a text out for alternatives too', () => {
  const initials = initialsOf(compileLinear('(?i)(blog|notes)/.*'));
  expect(['blog/', 'Notes/', 'index'].map((text) => mayStart(initials, text))).toEqual([true, true, false]);
});
