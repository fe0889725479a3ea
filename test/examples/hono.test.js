import fs from 'node:fs';
import { expect, test } from 'vitest';
import { eventually } from '../support/command.js';
import { runExample } from './example.js';

test('the Hono application answers below its site, and sees the body and the client', async () => {
  const { get } = await runExample('hono');
  expect(await get('/')).toMatchObject({ status: 302, headers: { location: '/api/' } });
  expect((await get('/api/')).body).toBe('Hello, 127.0.0.1!\n');
  expect(JSON.parse((await get('/api/greet/caf%C3%A9')).body)).toEqual({ greeting: 'Hello, café!' });
  expect((await get('/api/words', { method: 'POST', body: 'one two\nthree' })).body).toBe('{"words":3}');
  expect((await get('/greet/you')).status).toBe(404);
});

test('an edit to the application or its import goes live, and a broken one does no harm', async () => {
  const server = await runExample('hono');
  const edit = (name, from, to) => {
    const file = `${server.root}/${name}`;
    fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace(from, to));
  };
  const serves = async (path, greeting) => expect((await server.get(path)).body).toBe(JSON.stringify({ greeting }));

  await serves('/api/greet/you', 'Hello, you!');
  edit('greeting.ts', 'Hello', 'Welcome');
  await eventually(() => serves('/api/greet/you', 'Welcome, you!'));

  edit('app.ts', "'/greet/:name'", '= oops');
  await eventually(() => expect(server.output).toMatch(/app\.ts:\d+:\d+/));
  await serves('/api/greet/you', 'Welcome, you!');

  edit('app.ts', '= oops', "'/welcome/:name'");
  await eventually(() => serves('/api/welcome/you', 'Welcome, you!'));
});
