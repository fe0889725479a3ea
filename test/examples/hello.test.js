import { expect, test } from 'vitest';
import { runExample } from './example.js';

test('the hello example serves its greeting', async () => {
  const { get } = await runExample('hello');
  expect(await get('/')).toMatchObject({ status: 200, body: 'Hello, reader!\n' });
});
