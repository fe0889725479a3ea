import path from 'node:path';
import fc from 'fast-check';
import { encodePath, pathToFileName } from 'ozoned';
import { expect, test } from 'vitest';
import { normalizePath } from '../../dist/src/base/paths/path.js';
import { answering } from '../chain/steps.js';
import { seeded } from '../support/seeded.js';

const SEEDED = seeded(3000);

const PIECES = '/ / / // . .. ../ %2e %2E%2e %2f %2F %5c \\ %25 %252e %3f %23 %0a %7f %c2%85 %c3%a9 é a b ~ ; + %20';
const piece = fc.oneof(
  { weight: 30, arbitrary: fc.constantFrom(...PIECES.split(' ')) },
  { weight: 1, arbitrary: fc.constantFrom('%', '%00', '%c0%ae', '%ff') },
  { weight: 1, arbitrary: fc.string({ unit: 'binary', maxLength: 3 }) },
);
const anyPath = fc.array(piece, { maxLength: 14, size: 'max' }).map((pieces) => `/${pieces.join('')}`);

const character = fc.oneof(
  fc.constantFrom(...'ab.%?#\\ +~\n\x7f\x85é'),
  fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }),
);
const fileName = fc
  .string({ unit: character, minLength: 1 })
  .filter((name) => !/[/\0]/.test(name) && name !== '.' && name !== '..');

test.each([
  ['/', '/'],
  ['//a///b//', '/a/b/'],
  ['/a/./b/../c', '/a/c'],
  ['/a/b/..', '/a/'],
  ['/a/.', '/a/'],
  ['/../../a', '/a'],
  ['/a/%2e%2E/b', '/b'],
  ['/.../..a/.b', '/.../..a/.b'],
  ['/%7Eu/caf%c3%a9%20+', '/~u/café +'],
  ['/a%2fb%25%3f%23', '/a%2Fb%25%3F%23'],
  ['/a%0d%0a%7f', '/a%0D%0A%7F'],
  ['/%252e%252e/', '/%252e%252e/'],
])('steps see %s as %s', async (url, normal) => {
  const { get } = await answering((request) => ({ body: `${request.path} ${request.withUrl(url).path}` }));
  expect((await get(url)).body).toBe(`${normal} ${normal}`);
});

test.each(['/%', '/%4', '/%zz', '/a%00', '/%ff%00', '/%ff%', '/%00/..'])('%s gets 400', async (url) => {
  const { get } = await answering(() => ({ body: 'reached' }));
  expect((await get(url)).status).toBe(400);
});

test('no path names a file outside the root', () => {
  const staysInside = (given) => {
    const normal = normalizePath(given);
    fc.pre(normal !== undefined);
    expect(normal).toMatch(/^\//);
    expect(normal).not.toMatch(/\/\/|\/\.\.?(\/|$)|[?#\p{Cc}]/u);
    const name = pathToFileName(normal);
    if (name !== undefined) expect(path.posix.normalize(`/root${name}`)).toBe(`/root${name}`);
  };
  fc.assert(fc.property(anyPath, staysInside), SEEDED);
});

test('a normal path stays as it is, also after a trip through a URL', () => {
  const isStable = (given) => {
    const normal = normalizePath(given);
    fc.pre(normal !== undefined);
    expect(normalizePath(normal)).toBe(normal);
    expect(normalizePath(new URL(`http://host${encodePath(normal)}`).pathname)).toBe(normal);
  };
  fc.assert(fc.property(anyPath, isStable), SEEDED);
});

test('every spelling of a name gives one path, which names that file', () => {
  const separators = ['/', '//', '/./', '/%2e/', '/x/../', '/x/%2E%2e//'];
  const spell = (names, choices) => {
    const choose = (options) => options[choices.next().value % options.length];
    const letter = (one) => {
      const escaped = Buffer.from(one).toString('hex').replace(/../g, '%$&');
      return choose([escaped, escaped.toUpperCase(), one === '%' ? escaped : one]);
    };
    return names.map((name) => choose(separators) + [...name].map(letter).join('')).join('');
  };
  const agree = (names, choices) => {
    const normal = normalizePath(spell(names, choices));
    expect(normalizePath(spell(names, choices))).toBe(normal);
    expect(pathToFileName(normal)).toBe(`/${names.join('/')}`);
  };
  const names = fc.array(fileName, { minLength: 1, maxLength: 3 });
  fc.assert(fc.property(names, fc.infiniteStream(fc.nat(5)), agree), seeded(1000));
});

test.each([
  ['/caf%e9', '/caf%E9'],
  ['/%c0%ae%c0%ae/a', '/%C0%AE%C0%AE/a'],
  ['/%ed%a0%80', '/%ED%A0%80'],
  ['/%61%ff%C3%A9%2f%25', '/a%FFé%2F%25'],
  ['/%ff/..', '/'],
])('the bytes of %s that are not UTF-8 stay escaped', async (url, body) => {
  const { get } = await answering(({ path }) => ({ body: path }));
  expect(await get(url)).toMatchObject({ status: 200, body });
});
