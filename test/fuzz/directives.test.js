import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hasDirectives, MARK_BYTES, parseDirectives } from '../../dist/extensions/presentmod/directives.js';
import { fill, parseSections } from '../../dist/extensions/presentmod/templates.js';
import { seeded } from '../support/seeded.js';

const OPTIONS = seeded(1000, 20_240_501);
const UNFILLABLE = /^no template has the section|more than (4 MiB|10000 places)/;

const anyBytes = fc.uint8Array({ maxLength: 6 }).map((bytes) => Buffer.from(bytes).toString('latin1'));

/** Latin-1 text made of these pieces, stray bytes and long runs. */
function soup(...pieces) {
  const piece = fc.constantFrom(...pieces);
  const run = fc.tuple(piece, fc.nat(5000)).map(([text, count]) => text.repeat(count));
  const item = fc.oneof({ arbitrary: piece, weight: 20 }, { arbitrary: anyBytes, weight: 4 }, run);
  return fc.array(item, { maxLength: 24, size: 'max' }).map((items) => items.join(''));
}

const BOM = '\xef\xbb\xbf';
const start = fc.constantFrom('!>', '!> ', `${BOM}!>`, '\xff\xfe!\0>\0', '!', '');
const file = fc
  .tuple(start, soup('!>', '&>', '&', ' ', '\t', '\r', '\n', 'hide', 'tmpl', '\xc2\xa0', '\0', BOM))
  .map((parts) => Buffer.from(parts.join(''), 'latin1'));
const template = soup('$[a]', '$[b.c]', '$[a]\n', '\n$[b.c]\r\n', '$[', ']', '$&', '\\', 'a', ' ', '\r', '\n', BOM);
const name = fc.stringMatching(/^[\w.-]{1,8}$/);
const lineEnd = fc.constantFrom('\n', '\r\n');

/** The result, or nothing after an error that the parser means to throw. */
function attempt(parse, clear) {
  try {
    return parse();
  } catch (error) {
    if (error.constructor !== Error || !clear.test(error.message)) throw error;
    return undefined;
  }
}

const property = (title, ...parts) => test(title, () => fc.assert(fc.property(...parts), OPTIONS));

property('any file is left whole, loses exactly its first line, or is refused', file, (bytes) => {
  const marked = hasDirectives(bytes.subarray(0, MARK_BYTES));
  const result = attempt(() => parseDirectives(bytes), /the !> line/);
  expect(marked).toBe(result?.directives.length !== 0);
  if (!result) return;
  const text = bytes.toString('latin1');
  expect(result.body.toString('latin1')).toBe(marked ? text.replace(/^[^\r\n]*\r?\n?/, '') : text);
  expect(result.directives.flatMap((one) => [one.name, ...one.args]).filter((word) => /^$|\s|&>/.test(word))).toEqual(
    [],
  );
});

property(
  'directives that are written out are read back',
  fc.array(fc.record({ name, args: fc.array(name, { maxLength: 4 }) }), { minLength: 1, maxLength: 16 }),
  fc.constantFrom(' ', '\t', '  '),
  lineEnd,
  file,
  (directives, gap, end, body) => {
    const line = directives.map((one) => [one.name, ...one.args].join(gap)).join(`${gap}&>`);
    const result = parseDirectives(Buffer.concat([Buffer.from(`!>${line}${end}`), body]));
    expect(result.directives).toEqual(directives);
    expect(result.body.equals(body)).toBe(true);
  },
);

property('any page and template give bounded bytes or a clear error', template, template, (page, source) => {
  const result = attempt(() => fill(page, [parseSections(source)]), UNFILLABLE);
  if (result === undefined) return;
  expect(result.length).toBeLessThanOrEqual(page.length + 4 * 1024 * 1024);
  expect(Buffer.from(result, 'latin1').toString('latin1') === result).toBe(true);
});

property(
  'sections that are written out are filled in as they stand',
  fc.uniqueArray(fc.tuple(name, soup('x$[a]', '$&', '$1', '\\', ' ', '\n', 'a')), { selector: ([key]) => key }),
  lineEnd,
  (pairs, end) => {
    const sections = pairs.map(([key, text]) => [key, `<${text}>`]);
    const source = sections.map(([key, text]) => `$[${key}]${end}${text}${end}`).join('');
    const page = sections.map(([key]) => `$[${key}]`).join('|');
    expect(fill(page, [parseSections(source)])).toBe(sections.map(([, text]) => text).join('|'));
  },
);

test.each(['$[', '$[a', '$[a]', '\\', ' ', '\r', '\n', '&>', 'a'])(
  'the largest input made of %j is got through',
  (piece) => {
    const text = `$[a]${piece.repeat((4 * 1024 * 1024) / piece.length)}!`;
    const filled = attempt(() => fill(text, [parseSections('$[a]\n')]), UNFILLABLE);
    expect(filled?.length).toBe(piece === '$[a]' ? undefined : text.length - 4);
    expect(parseSections(text).size).toBeLessThanOrEqual(1);
    expect(() => parseDirectives(Buffer.from(`!>${' '.repeat(4096)}${text}`))).toThrow('longer than');
  },
);
