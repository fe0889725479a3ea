import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createServer } from 'ozoned';

/**
 * A server in this process, with no port. It loads the TypeScript itself, so the tests need no build.
 * @param {string} steps
 */
const load = (steps) =>
  createServer(`<ocsigen><server><extension module="src/index.ts"/><host>${steps}</host></server></ocsigen>`);

test('greets by name, and leaves other paths to later steps', async (t) => {
  const server = await load('<my-extension greeting="Hi"/>');
  t.after(() => server.close());
  assert.equal((await server.inject('/hello?name=Ann')).body, 'Hi, Ann!\n');
  assert.equal((await server.inject('/other')).status, 404);
});

test('refuses a misspelt attribute', async () => {
  await assert.rejects(load('<my-extension greting="Hi"/>'), /Did you mean "greeting"/);
});
