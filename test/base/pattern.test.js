import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { compileLinear, compilePattern } from '../../dist/src/base/patterns/compile-pattern.js';
import { countGroups } from '../../dist/src/base/patterns/tokens.js';
import { engines } from '../../dist/src/users/patterns/engines.js';
import { userPatterns } from '../../dist/src/users/patterns/user-patterns.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';

/** The bundle has its own copy of the package. */
const RE2JS = compileLinear('').constructor;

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

describe('a percent escape', () => {
  const everywhere = (source) => [compilePattern(source), compilePattern(`(?=)${source}`), userPatterns()(source)];

  test.each([
    ['%C3%A9t%C3%A9/.*', ['été/a', '%C3%A9t%C3%A9/a'], ['ete/a']],
    ['%c3%a9%E2%82%AC%F0%9F%98%80+', ['é€😀😀'], ['é€']],
    ['a%20b', ['a b', 'a%20b'], ['ab', 'a%2520b']],
    ['a\\%20b', ['a b', 'a%20b'], ['ab']],
    ['%7Eann|%7ebob', ['~ann', '~bob'], ['ann']],
    ['a%2Eb%2A%28%5C%7C', ['a.b*(\\|'], ['axb*(\\|', 'a.(\\|']],
    ['a%2fb%25%3f%23%0a', ['a%2Fb%25%3F%23%0A', 'a%2fb%25%3f%23%0a'], ['a/b%?#\n']],
    ['%2520', ['%2520'], [' ', '%20']],
    ['a%20+', ['a  ', 'a%2000'], ['a']],
    ['[a-z%20]+', ['a b', 'a%20b'], ['a-b']],
    ['\\Q.%20.\\E', ['. .', '.%20.'], ['a b']],
    ['%FF%C3%20%00', ['%FF%C3 %00'], ['ÿÃ \0']],
    ['a%20b\\?q=%26|c%20', ['a b?q=%26', 'c '], ['a b?q=&']],
  ])('in %s matches %j and not %j, on both engines and for users', (source, yes, no) => {
    for (const pattern of everywhere(source)) {
      expect([...yes, ...no].filter((text) => pattern.test(text))).toEqual(yes);
      expect([...yes, ...no].filter((text) => pattern.match(text))).toEqual(yes);
    }
  });

  test('shifts no group', () => {
    for (const pattern of everywhere('(a%20)%28(.*)')) {
      expect([pattern.groups, pattern.match('a (b').groups]).toEqual([2, ['a (b', 'a ', 'b']]);
    }
  });

  test('excludes its character in a negative look-ahead', () => {
    expect(['a b/c', 'a%20b/c', 'ab/c'].filter(compilePattern('(?!a%20b/).*').test)).toEqual(['ab/c']);
  });

  test('is only itself in a search, which is for headers', () => {
    for (const pattern of everywhere('%20')) expect(pattern.search('a b%20').starts[0]).toBe(3);
  });

  test("does not count double against a user's limits", () => {
    expect(userPatterns()('%C3%A9%20'.repeat(55)).test('é '.repeat(55))).toBe(true);
  });

  test.each(['suburl="a%20b"', 'fullurl="http://[^/]*/a%20b"', 'regexp="%61%20b"'])('works in %s', async (rule) => {
    const { get } = await site({ loads: ['redirectmod'], host: `<redirect ${rule} dest="/c"/>` });
    expect((await get('/a%20b')).status).toBe(301);
  });
});

test('groups are counted as the engine counts them', () => {
  const pieces = [
    '(',
    ')',
    '(a)',
    '(?:',
    '(?i)',
    '(?P<n>',
    '(?<m>',
    '[',
    ']',
    '^',
    '\\',
    '\\Q',
    '\\E',
    '[:alpha:]',
    '-',
    '?',
    '%28',
  ];
  const sources = fc.sample(fc.array(fc.constantFrom(...pieces), { maxLength: 7 }), seeded(10_000, 1));
  const valid = sources.flatMap((parts) => {
    try {
      return [compilePattern(parts.join(''))].filter(({ linear }) => linear);
    } catch {
      return [];
    }
  });
  expect(valid.length).toBeGreaterThan(1000);
  expect(valid.filter(({ source, groups }) => countGroups(source) !== groups)).toEqual([]);
});

describe("a user's patterns are bounded", () => {
  const SLOW = `(?i)[${'B-\u{1E900}'.repeat(240)}]`;
  const blame = (error) => new Error(`here: ${error.message}`);

  test('in the time of compiling, which leaves the engine fit for the next', async () => {
    const compile = userPatterns();
    compile(SLOW, blame);
    await expect(compile.verify()).rejects.toThrow('here: the pattern takes more than 20 ms to compile');
    expect(userPatterns()('(?i)é\\pL+').test('Éa')).toBe(true);
  }, 120_000);

  test('and a tag can wait for that', async () => {
    await expect(userPatterns()('%20(', blame).ready()).rejects.toThrow('here: missing closing )');
    const pattern = userPatterns()('ready%20.*', blame);
    await pattern.ready();
    const compile = vi.spyOn(RE2JS, 'compile');
    onTestFinished(() => compile.mockRestore());
    expect([pattern.test('ready !'), compile.mock.calls]).toEqual([true, []]);
  });

  test('but not by time in which the process had no processor', async () => {
    let attempts = 0;
    const { compile: original } = RE2JS;
    vi.spyOn(process, 'cpuUsage').mockReturnValue({ user: 0, system: 0 });
    vi.spyOn(RE2JS, 'compile').mockImplementation((...args) => {
      if (++attempts <= 15) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5000);
      return original.apply(RE2JS, args);
    });
    onTestFinished(() => vi.restoreAllMocks());
    const compile = userPatterns();
    const pattern = compile('stalled.*', blame);
    await compile.verify();
    expect([attempts > 15, pattern.test('stalled!')]).toEqual([true, true]);
  });

  test('in the work between two turns of the event loop', async () => {
    const compile = userPatterns();
    for (let n = 0; n < 1000; n++) compile(`(.*)turn${n}`, blame);
    const turn = new Promise((resolve) => setImmediate(resolve, 'turn'));
    const verified = compile.verify();
    expect(await Promise.race([turn, verified])).toBe('turn');
    await verified;
  });

  test('in the time of compiling them again, once they have left the cache', () => {
    const pattern = userPatterns()('(?i)\\pL+again');
    const evicted = () => {
      engines.clear();
      return pattern.test('xagain');
    };
    expect(evicted()).toBe(true);
    expect(() => Array.from({ length: 50_000 }, evicted)).toThrow(expect.objectContaining({ status: 503 }));
  });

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
