import { describe, expect, test } from 'vitest';
import { compilePattern } from '../../dist/src/patterns/pattern.js';
import { userPatterns } from '../../dist/src/patterns/user-patterns.js';
import { site } from '../support/site.js';

const CASES = [
  ['a|b', 'b', 'ab'],
  ['a|ab', 'ab', 'abc'],
  ['^a$', 'a', 'a\n'],
  ['[[:alpha:]]+[[:digit:]]', 'aZ1', 'a:1'],
  ['(?i)abc', 'aBC', 'abd'],
  ['(?P<n>a+)b', 'aab', 'b'],
  ['.*\\.txt', 'a\nb.txt', 'a.txt2'],
  ['caf.', 'café', 'caf'],
  ['\\Qa.b\\E', 'a.b', 'axb'],
  ['a\\-b\\~', 'a-b~', 'ab'],
];

test.each(CASES)('%s matches the whole of %j and not %j, on both engines', (source, yes, no) => {
  for (const pattern of [compilePattern(source), compilePattern(`${source}(?!x)`)]) {
    expect(pattern.linear).toBe(pattern.source === source);
    expect([pattern.test(yes), pattern.match(yes).groups[0]]).toEqual([true, yes]);
    expect([pattern.test(no), pattern.match(no)]).toEqual([false, undefined]);
  }
});

test.each([
  ['(?!private/).*', 'public/a', 'private/a'],
  ['.*(?<!\\.bak)', 'a.txt', 'a.bak'],
  ['(\\w+)/\\1', 'a/a', 'a/b'],
  ['(?P<x>\\w+)/(?P=x)', 'a/a', 'a/b'],
])("%s backtracks in the main file, and is refused in a user's", (source, yes, no) => {
  const pattern = compilePattern(source);
  expect([pattern.linear, pattern.test(yes), pattern.test(no)]).toEqual([false, true, false]);
  expect(() => userPatterns()(source)).toThrow(/look-around and back-references/);
});

test('a backtracking pattern gets a warning with its place', async () => {
  const { logs } = await site({ loads: ['redirectmod'], host: '<redirect suburl="(?!a).*" dest="/a"/>' });
  expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringMatching(/site\.conf:6:11: .*backtracking/) }]);
});

test.each(['(', 'a)', '[a', '*a', '(?=a', 'a)(?=b)(c'])('%s is no pattern', (source) => {
  expect(() => compilePattern(source)).toThrow();
});

test('a pattern that would backtrack for ever gives its answer', () => {
  expect(compilePattern('(a+)+b').match(`${'a'.repeat(5000)}c`)).toBeUndefined();
});

test('a group that took no part is empty', () => {
  expect(compilePattern('(a)?(b)').match('b').groups).toEqual(['b', '', 'b']);
});

describe("a user's patterns are bounded", () => {
  test.each([
    ['in length', `[${'a'.repeat(1000)}]`, /at most 1000 characters/],
    ['in compiled size', '(a{30}){30}', /instructions/],
  ])('%s', (_, source, message) => {
    expect(() => userPatterns()(source)).toThrow(message);
  });

  test('in their sum over one file, whatever other files hold', () => {
    const compile = userPatterns();
    expect(() => Array.from({ length: 200 }, () => compile('a{400}'))).toThrow(/the file's patterns/);
    expect(userPatterns()('a{400}').test('a'.repeat(400))).toBe(true);
  });

  test('in the work of one match', () => {
    const pattern = userPatterns()('(.*a){80}');
    expect(() => pattern.test('a'.repeat(8000))).toThrow(expect.objectContaining({ status: 414 }));
  });

  test('in their share of the processor', () => {
    const pattern = userPatterns()('(.*a){80}b');
    const flood = () => Array.from({ length: 5000 }, () => pattern.match(`${'a'.repeat(1500)}b`));
    expect(flood).toThrow(expect.objectContaining({ status: 503 }));
  });
});
