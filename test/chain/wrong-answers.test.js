import { next } from 'ozoned';
import { expect, test } from 'vitest';
import { withSteps } from './steps.js';

async function logged(step) {
  const { get, logs } = await withSteps([step]);
  expect((await get('/')).status).toBe(500);
  return logs[0].err.message;
}

test.each([
  ['a Response', () => new Response('a'), 'got a Response; return found(response)'],
  ['a promise of a Response', async () => Response.json(1), 'got a Response; return found(response)'],
  ['a response', () => ({ body: 'a' }), 'return found(response)'],
  ['a string', () => 'a', 'return found({ body: text })'],
  ['data', () => ({ id: 1 }), 'found(Response.json(value))'],
  ['nothing', () => {}, 'got undefined; return next()'],
  ['next without calling it', () => next, 'as in next()'],
  ['a request', (request) => request, 'continueWith(request)'],
  ['an error', () => new Error('a'), 'throw it'],
])('a step that returns %s is told what to write', async (_, handle, advice) => {
  expect(await logged({ handle })).toContain(advice);
});

test('a hook that returns a bare Response gets the same advice', async () => {
  expect(await logged({ hooks: { onPreResponse: () => new Response('a') } })).toContain('return found(response)');
});
