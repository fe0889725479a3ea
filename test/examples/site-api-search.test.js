import fc from 'fast-check';
import MiniSearch from 'minisearch';
import { expect, test } from 'vitest';
import { parseQuery } from '../../examples/site-api/search/query.ts';
import { seeded } from '../support/seeded.js';
import { refusal } from './example.js';
import { siteApi } from './site-api.js';

test('/search finds the public pages, best first, and says where they match', async () => {
  const filler = '🙂'.repeat(200);
  const { ask, get } = await siteApi({
    files: {
      'www/a b#.html': `<p title="a>attribute">Next of kin ${filler} d&#233;j&#xE0; <b>ne</b>xt-generation &lt;Node.js&gt;`,
      'www/unseen.html': '<!-- secret --><script>if (1 < 2) secret()</script><style>.secret {}</style><p>one<p>two',
      'www/.draft/index.html': 'secret',
      'www/secret.txt': 'secret',
      'www/link.html': { link: '../admin/index.html' },
      ...Object.fromEntries(Array.from({ length: 25 }, (_, n) => [`www/many/${n}.html`, 'plenty '.repeat(n + 1)])),
    },
  });
  const search = async (q) => JSON.parse((await ask('/search', { q })).body);
  const paths = async (q) => (await search(q)).map(({ path }) => path);

  const start = Buffer.byteLength(`Next of kin ${filler} déjà `);
  const before = `${'🙂'.repeat(44)} déjà `;
  expect(await search('next gen')).toEqual([
    {
      rating: expect.any(Number),
      path: '/a%20b%23.html',
      start,
      associated_occurrences: [start, start + 5],
      context: `${before}next-generation <Node.js>`,
      context_start_chars: 50,
      context_start_bytes: Buffer.byteLength(before),
    },
  ]);
  expect((await get('/a%20b%23.html')).status).toBe(200);
  expect(await paths('DE\u0301JÀ nodejs "node.js"')).toEqual(['/a%20b%23.html']);
  expect(await paths('ozone -(smog or traffic)')).toEqual(['/notes/stratosphere.html']);
  expect(await paths('one two')).toEqual(['/unseen.html']);
  expect(await paths('secret or attribute or logged or constructor')).toEqual([]);
  expect(await search('(ozone absent) or lungs')).toMatchObject([{ associated_occurrences: [expect.any(Number)] }]);
  expect(await paths('plenty')).toEqual(Array.from({ length: 20 }, (_, n) => `/many/${24 - n}.html`));

  expect((await get('/search?q=x')).headers['content-type']).toBe('application/json');
  expect(await get('/search')).toMatchObject(refusal(400, 'the "q" parameter is missing'));
  expect(await get('/search?q=(x')).toMatchObject(refusal(400, 'the query is invalid: a "(" is not closed'));
});

/** A page for each choice among four words, so that a query's results are its truth table. */
const PAGES = Array.from({ length: 16 }, (_, id) => {
  const has = { a: id & 1, b: id & 2, c: id & 4, d: id & 8 };
  return { id, has, text: ['x', ...Object.keys(has).filter((word) => has[word])].join(' ') };
});
const index = new MiniSearch({ fields: ['text'] });
index.addAll(PAGES);

test.each([
  ['a b', ({ a, b }) => a && b],
  ['A aNd B', ({ a, b }) => a && b],
  ['a-b', ({ a, b }) => a && b],
  ['a - b -', ({ a, b }) => a && b],
  ['a, & b!', ({ a, b }) => a && b],
  ['a OR b', ({ a, b }) => a || b],
  ['a or b c', ({ a, b, c }) => a || (b && c)],
  ['(a or b)c', ({ a, b, c }) => (a || b) && c],
  ['a and not b', ({ a, b }) => a && !b],
  ['NOT a b', ({ a, b }) => !a && b],
  ['a !b -c', ({ a, b, c }) => a && !b && !c],
  ['a -b-c', ({ a, b, c }) => a && !(b && c)],
  ['a not not b', ({ a, b }) => a && b],
  ['a (-b -c)', ({ a, b, c }) => a && !b && !c],
  ['a -(b -c)', ({ a, b, c }) => a && !(b && !c)],
  ['a -(b or c)', ({ a, b, c }) => a && !(b || c)],
  ['(a or b-c) (x -d)', ({ a, b, c, d }) => (a || (b && c)) && !d],
  ['a-or-b', () => false],
  [`${'('.repeat(8)}a${')'.repeat(8)}`, ({ a }) => a],
])('the query %s means what it says', (query, holds) => {
  const found = index.search(parseQuery(query)).map(({ id }) => id);
  expect(found.sort((x, y) => x - y)).toEqual(PAGES.filter(({ has }) => holds(has)).map(({ id }) => id));
});

test.each([
  ['not a', 'NOT must stand next to an AND'],
  ['-a -b', 'NOT must stand next to an AND'],
  ['a or !b', 'NOT must stand next to an AND'],
  ['a and', 'a word is missing at the end'],
  ['...', 'a word is missing at the end'],
  ['or a', 'a word is missing before "or"'],
  ['a ()', 'a word is missing before ")"'],
  ['a) b', 'a ")" closes nothing'],
  ['a'.repeat(257), 'longer than 256 characters'],
  ['a-'.repeat(33), 'more than 32 words'],
  [`${'('.repeat(9)}a${')'.repeat(9)}`, 'nests more than 8 deep'],
  [`a ${'!'.repeat(9)}b`, 'nests more than 8 deep'],
])('faulty query %# is refused', (query, why) => {
  expect(() => parseQuery(query)).toThrow(why);
});

test('any query is searched or refused with 400', () => {
  const piece = fc.constantFrom('a', 'b', ' ', ' or ', ' and ', ' not ', '-', '!', '(', ')', '.', '🙂', '__proto__');
  fc.assert(
    fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
      try {
        return Array.isArray(index.search(parseQuery(pieces.join(''))));
      } catch (error) {
        return error.status === 400;
      }
    }),
    seeded(2000),
  );
});
