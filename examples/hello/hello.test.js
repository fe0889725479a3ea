import { createServer } from 'ozoned';
import { expect, test } from 'vitest';
import hello from './hello.ts';

const load = (steps) =>
  createServer({ xml: `<ocsigen><server><host>${steps}</host></server></ocsigen>`, extensions: [hello] });

test('greets whom the tag names, and otherwise the world', async () => {
  const server = await load('<site path="you"><hello who="you"/></site> <hello/>');
  expect(await server.inject('/you/')).toMatchObject({ status: 200, body: 'Hello, you!\n' });
  expect(await server.inject('/')).toMatchObject({ status: 200, body: 'Hello, world!\n' });
});

test('leaves other paths to later steps', async () => {
  const server = await load('<hello/> <site path="later"><hello who="later"/></site>');
  expect((await server.inject('/later/')).body).toBe('Hello, later!\n');
  expect((await server.inject('/nowhere')).status).toBe(404);
});

test('a misspelt attribute fails the load', async () => {
  await expect(load('<hello whoo="you"/>')).rejects.toThrow('Did you mean "who"?');
});
