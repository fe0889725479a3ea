import { expect, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';

const START = 'onPreStart() { globalThis.pool = { query() {} }; }';

/** The last line that `explain` prints for an extension with one step, beside a library with hooks of its own. */
async function verdict({ step, hooks = '', libraryHooks = '', before = '' }) {
  const root = tempTree({
    'a.conf': configuration({
      loads: ['authsession'],
      server: '<extension module="db.mjs"/><extension module="library.mjs"/>',
      host: `${before}<db/>`,
    }),
    'db.mjs': `import { found, HttpError } from 'ozoned';
      const later = { create: () => ({ handle: () => found(() => ({ body: 'a' })) }) };
      export default { name: 'db', hooks: { ${hooks} }, tags: { later, db: { create: () => ({ ${step} }) } } };`,
    'library.mjs': `export default { name: 'library', hooks: { ${libraryHooks} } };`,
  });
  return /^=> .*/m.exec((await ozoned(['explain', '-c', 'a.conf', '/'], root)).output)?.[0];
}

const USES_POOL = 'handle: () => found({ body: globalThis.pool.query() })';

test.each([
  ['its own start hook', { step: USES_POOL, hooks: START }, /^=> unknown: <db> failed.*start hooks of db$/],
  ["another's start hook", { step: USES_POOL, libraryHooks: START }, /^=> unknown: .*start hooks of library$/],
  [
    'a deferred response',
    { before: '<later/>', step: 'filter: (_, { body }) => found({ body: body.trim() })' },
    /^=> unknown: <db> failed.*response of <later>$/,
  ],
])('explain reports no 500 for a step that needs %s', async (_, parts, expected) => {
  expect(await verdict(parts)).toMatch(expected);
});

test.each([
  ['only built-ins have start hooks', { step: USES_POOL }],
  ['the step asks for it', { step: 'handle() { throw new HttpError(500); }', hooks: START }],
])('explain reports a 500 when %s', async (_, parts) => {
  expect(await verdict(parts)).toMatch(/^=> 500 /);
});
