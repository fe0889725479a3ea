import path from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseTarget } from '../../dist/src/base/paths/target.js';
import { compilePattern } from '../../dist/src/base/patterns/compile-pattern.js';
import { compileTemplate } from '../../dist/src/base/patterns/templates.js';
import { seeded } from '../support/seeded.js';

const SEEDED = seeded(500, 3986);

/** `url` is as a client sends it; the pattern sees it as `suburl` does. */
function expand(kind, source, template, url) {
  const { path: normal, query } = parseTarget(`/${url}`);
  const match = compilePattern(source).match(normal.slice(1) + (query && `?${query}`));
  return match && compileTemplate(template, kind, { untrusted: false }).expand(match);
}

const PIECES = '/ // . .. %2e %2f %5c \\ @ : %09 %0d%0a %20 %23 %3f ? http: https:// other.test 80 x - %25 %C3%A9';
const awkward = fc.string({ unit: fc.constantFrom(...PIECES.split(' ')), maxLength: 6 });

describe('in a URL', () => {
  test.each([
    ['(a)(b)', '/\\2\\1/\\0', 'ab', '/ba/ab'],
    ['(.*)', '/$1/$&/$/\\1', 'a', '/$1/$&/$/a'],
    ['(.*)', '/n/\\1', 'caf%C3%A9%20x', '/n/caf%C3%A9%20x'],
    ['(.*)', '/n/\\1', '100%2541%2F%3F%23', '/n/100%2541%2F%3F%23'],
    ['(.*)', '/n/\\1', 'a%0d%0aSet-Cookie:x', '/n/a%0D%0ASet-Cookie:x'],
    ['(.*)', '/n/\\1', 'a?q=%20%26&r=+', '/n/a?q=%20%26&r=+'],
    ['(.*)', '/n?p=\\1', 'a&admin=1+%20', '/n?p=a%26admin%3D1%2B%20'],
    ['a\\?(.*)', '/n?\\1', 'a?x=1&y=%26', '/n?x=1&y=%26'],
    ['(.*)/(.*)', '/\\1/\\2', '%5C2$u(root)/b', '/%5C2$u(root)/b'],
    ['(.*)', '/é %20/\\1', 'a', '/%C3%A9%20%20/a'],
    ['(.*)/(.*)', 'https://\\1.own.test/\\2', 'wiki/a', 'https://wiki.own.test/a'],
    ['(.*)', '../\\1', 'a', '../a'],
    ['x(.*)', '/public/\\1/a', 'x..', undefined],
    ['a\\?(.*)', '/public/\\1', 'a?%2e%2E/secret', undefined],
  ])('%s and %s turn %s into %s', (source, template, url, expected) => {
    expect(expand('url', source, template, url)).toBe(expected);
  });

  test.each([
    '\\1',
    '/\\1',
    '\\1\\2',
    '/\\1/\\2',
    '\\1/\\2',
    'https://own.test\\1',
    'https://own.test\\1\\2',
    'https://own.test:8\\1/',
    'https://\\1.own.test/',
    'https://\\1\\2.own.test/',
    '//own.test\\2',
  ])('no captured text leads %s to another host', (template) => {
    const staysHome = (first, second, inQuery) => {
      const url = expand('url', 'go\\??(.*)!(.*)', template, `go${inQuery ? '?' : ''}${first}!${second}`);
      if (url === undefined || !URL.canParse(url, 'https://own.test/')) return;
      expect(url).toMatch(/^[!-~]*$/);
      expect(new URL(url, 'https://own.test/').hostname, url).toMatch(/(^|\.)own\.test$/);
    };
    fc.assert(fc.property(awkward, awkward, fc.boolean(), staysHome), SEEDED);
  });
});

describe('in a file name', () => {
  test.each([
    ['(.*)', '/srv/\\1', 'caf%C3%A9%20%2541%3F', '/srv/café %41?'],
    ['(.*)', 'www/\\1', 'a', path.resolve('www/a')],
    ['x(.*)', '\\1', 'x/etc/a', path.resolve('etc/a')],
    ['(.*)', '/srv/\\1', '$u(root)%5C1', '/srv/$u(root)\\1'],
    ['(.*)', '/srv/a/../\\1', 'b', '/srv/b'],
    ['(.*)', '/srv/\\1', 'a%2Fb', undefined],
    ['x(.*)', '/srv/\\1/a', 'x..', undefined],
    ['x(.*)', '/srv/.\\1/a', 'x.', undefined],
    ['x(.*)', '/srv/a/../\\1/b', 'x..', undefined],
  ])('%s and %s turn %s into %s', (source, template, url, expected) => {
    expect(expand('file', source, template, url)?.path).toBe(expected);
  });

  test.each(['/srv/www/\\1\\2', '/srv/www/\\2/\\1/a', '/srv/www/.\\1/\\2'])('nothing climbs out of %s', (template) => {
    const staysInside = (first, second) => {
      const place = expand('file', 'go(.*)!(.*)', template, `go${first}!${second}`);
      if (place) expect(path.resolve(place.path)).toMatch(/^\/srv\/www(\/|$)/);
    };
    fc.assert(fc.property(awkward, awkward, staysInside), SEEDED);
  });
});

test('in a header, captured text cannot end the line', () => {
  const match = compilePattern('(.*)').match('a\r\nb: ☃');
  expect(compileTemplate('x \\1', 'text', { untrusted: false }).expand(match)).toBe('x a%0D%0Ab: %E2%98%83');
});

test.each([
  ['/\\2', 'url', false, /no group \\2/],
  ['$u(\\1', 'file', false, /closing parenthesis/],
  ['/$u(\\1)', 'url', false, /only be used in a file name/],
  ['$u(\\1)/a', 'file', true, /not allowed/],
  ['/etc/\\1', 'file', true, /inside the site's folder/],
  ['a/../../\\1', 'file', true, /inside the site's folder/],
  ['\\1'.repeat(21), 'url', true, /more than 20 groups/],
])('%s is refused as a %s template (untrusted: %s)', (source, kind, untrusted, message) => {
  expect(() => compileTemplate(source, kind, { groups: 1, untrusted })).toThrow(message);
});
