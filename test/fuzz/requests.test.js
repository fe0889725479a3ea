import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compilePattern } from '../../dist/src/base/patterns/compile-pattern.js';
import { compileTemplate } from '../../dist/src/base/patterns/templates.js';
import { INTERNAL, seeded, soup } from '../support/seeded.js';
import { site } from '../support/site.js';

const PATH = '/ / / . .. %2e %2f %5c \\ % %25 %00 %0a %c3%a9 %ff é ? # & = : @ a d www secret.txt ~ to file'.split(' ');

test('any target gets a page from inside the folder, a redirect within the host, or a refusal', async () => {
  const { get, logs } = await site({
    loads: ['staticmod', 'redirectmod', 'extendconfiguration'],
    files: { 'www/a': 'public', 'www/d/a': 'public', 'secret.txt': 'SECRET' },
    host: `<listdirs value="true"/><redirect suburl="to(.*)" dest="\\1"/>
      <static regexp="file(.*)" dest="@ROOT@/www/\\1"/><static dir="@ROOT@/www"/>`,
  });
  const statuses = new Set();
  const target = fc.tuple(fc.constantFrom('/', '/to', '/file', ''), soup(PATH, 8));
  await fc.assert(
    fc.asyncProperty(target, async ([start, rest]) => {
      const { status, headers, body } = await get(start + rest);
      statuses.add(status);
      expect(body).not.toMatch(/SECRET|href="\.\/secret/);
      expect(new URL(headers.location ?? '', 'http://here.test/').host).toBe('here.test');
    }),
    seeded(3000),
  );
  expect([[...statuses].sort(), logs]).toEqual([[200, 301, 400, 404], []]);
});

/** The result, or `undefined` after an error that is written for the user. */
function attempt(make) {
  try {
    return make();
  } catch (error) {
    expect(error.message).not.toMatch(INTERNAL);
    return undefined;
  }
}

const TEMPLATE = [...'\\1 \\2 \\0 \\7 \\ $ $u( ) / // . .. ? # % %2e a é http:// : @'.split(' '), ' ', '\n'];

test("any template of a user's is refused, or keeps any captured text where it belongs", () => {
  const halves = compilePattern('([^&]*)&?(.*)');
  const safe = {
    url: (url) => expect(url).toMatch(/^[!-~]*$/),
    text: (text) => expect(text).toMatch(/^[\t -~\x80-\xff]*$/),
    file: ({ path }) => expect(`${path}/`).toMatch(/^\/home\/u\/(?!(.*\/)?\.\.\/)/s),
  };
  const expanded = new Set();
  fc.assert(
    fc.property(fc.constantFrom(...Object.keys(safe)), soup(TEMPLATE, 6), soup(PATH, 8), (kind, source, text) => {
      const template = attempt(() => compileTemplate(source, kind, { groups: 2, untrusted: true }));
      const result = template?.expand(halves.match(text), '/home/u');
      if (result === undefined) return;
      expanded.add(kind);
      safe[kind](result);
    }),
    seeded(5000),
  );
  expect(expanded.size).toBe(3);
});

test('any pattern is refused, or answers alike to each way of asking', () => {
  const pieces = '( ) (?: (?i) (?= (?P<n> [ ] [^ [:alpha:] a b . * + ? | {2} {9999} \\ \\1 \\d \\Q \\x{ ^ $ é'.split(
    ' ',
  );
  const answers = new Set();
  fc.assert(
    fc.property(soup(pieces, 6), soup(['a', 'b', 'A', '1', 'é', '\n'], 4), (source, text) => {
      const pattern = attempt(() => compilePattern(source));
      if (!pattern) return;
      const matches = pattern.test(text);
      answers.add(matches);
      expect(pattern.match(text)?.groups[0]).toBe(matches ? text : undefined);
      if (matches) expect(pattern.search(text)).toBeDefined();
    }),
    seeded(5000),
  );
  expect(answers.size).toBe(2);
});
