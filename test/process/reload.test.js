import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { expect, test } from 'vitest';
import { connect, freePort, listen, send } from '../support/client.js';
import { NEVER_IDLE } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { conf, isAlive, running, text } from './running.js';

test('a change to an imported file is live when reload returns, and the old worker ends', async () => {
  const server = await running();
  const old = Number(await server.get('/pid'));
  server.write({ 'lib/text.mjs': text('two') });
  expect(await server.command('reload')).toMatchObject({ code: 0, output: expect.stringContaining('Reloaded') });
  expect(await server.get()).toBe('two');
  await eventually(() => expect(isAlive(old)).toBe(false));
});

const FAULTS = [
  [{ 'o.conf': '<ocsigen><server>' }, /o\.conf:1:11: <server> is never closed/],
  [{ 'o.conf': conf('', '<statik/>') }, /o\.conf:6:2: unknown tag <statik>/],
  [{ 'lib/text.mjs': 'export const text = ;' }, /text\.mjs:1:21/],
  [{ 'lib/text.mjs': `${text('x')}\nthrow new Error('no')` }, /text\.mjs:2:7: no/],
  [{ 'lib/text.mjs': `${text('x')} process.exit(3)` }, /exited with code 3/],
];

test('each fault fails the reload and leaves the old version serving', async () => {
  const server = await running();
  for (const [change, message] of FAULTS) {
    await expectFailedReload(server, { 'o.conf': conf(), 'lib/text.mjs': text('one'), ...change }, message);
  }
});

test.each([
  ['spins', 'for (;;);', /did not finish loading within 3 s/],
  ['waits for ever', 'await new Promise(() => {});', /did not finish|exited/],
])('a module that %s fails the reload at the load timeout', async (_, hang, message) => {
  const server = await running({ env: { OZONED_LOAD_TIMEOUT: '3' } });
  await expectFailedReload(server, { 'lib/text.mjs': `${text('x')} ${hang}` }, message);
});

async function expectFailedReload(server, change, message) {
  const pid = await server.get('/pid');
  server.write(change);
  const { code, output } = await server.command('reload');
  expect([code, await server.get(), await server.get('/pid')]).toEqual([1, 'one', pid]);
  expect(output).toMatch(message);
  expect((await server.command('status')).output).toMatch(message);
  await eventually(() => expect(server.output).toMatch(message));
}

test('a slow download and an event stream outlast a reload', async () => {
  const big = randomBytes(24 * 1024 * 1024);
  const server = await running({ files: { 'www/big': big }, server: '<shutdowntimeout>0</shutdowntimeout>' });
  const [download, events] = [await server.open('/big'), await server.open('/events')];
  server.write({ 'lib/text.mjs': text('two') });
  await server.command('reload');
  expect(await server.get()).toBe('two');
  expect((await server.command('status')).output).toMatch(/generation 1, draining, 2 connections, 2 requests/);
  expect(Buffer.concat(await download.toArray()).equals(big)).toBe(true);
  events.read();
  expect(String((await once(events, 'data'))[0])).toContain('data: one');
});

test('a replaced worker is cut off at <draintimeout>', async () => {
  const server = await running({ server: '<draintimeout>0.2</draintimeout>' });
  const events = await server.open('/events');
  const ended = expect(events.toArray()).rejects.toThrow('aborted');
  await server.command('reload');
  await ended;
});

test('an idle connection gets one more answer from the old worker, which then closes it', async () => {
  const server = await running(NEVER_IDLE);
  const peer = await connect(server.port);
  peer.socket.write('GET /a.txt HTTP/1.1\r\nhost: a\r\n\r\n');
  await once(peer.socket, 'data');
  await server.command('reload');
  peer.socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  expect(await peer.closed).toMatch(/200 OK.*keep-alive.*200 OK.*connection: close.*one$/s);
});

test('no request fails while reloads follow one another on two workers', async () => {
  const server = await running({ server: '<workers>2</workers><accesslog format="off"/>' });
  const agent = new http.Agent({ keepAlive: true });
  let reloading = true;
  const clients = Array.from({ length: 4 }, async (_, index) => {
    const statuses = new Set();
    while (reloading) statuses.add((await send(server.port, '/a.txt', { agent: index % 2 ? agent : false })).status);
    return [...statuses];
  });
  const outcomes = await Promise.all([1, 2, 3].map(() => server.command('reload')));
  outcomes.push(await server.command('reload'));
  reloading = false;
  expect(await Promise.all(clients)).toEqual([[200], [200], [200], [200]]);
  expect(outcomes.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
  agent.destroy();
});

test('no more than six generations drain at once, and the oldest goes first', async () => {
  const server = await running();
  const streams = [];
  for (let count = 0; count < 7; count++) {
    streams.push((await server.open('/events')).resume());
    await server.command('reload');
  }
  await eventually(() => expect(streams[0].destroyed).toBe(true));
  await eventually(async () => expect((await server.command('status')).output.match(/draining/g)).toHaveLength(6));
  expect(streams.map(({ destroyed }) => destroyed)).toEqual([true, false, false, false, false, false, false]);
});

test('a reload adds and removes ports, and a port that is taken changes nothing', async () => {
  const server = await running();
  const [extra, taken] = [await freePort(), await listen(net.createServer())];
  server.write({ 'o.conf': conf(`<port>127.0.0.1:${extra}</port><port>127.0.0.1:${taken}</port>`) });
  expect(await server.command('reload')).toMatchObject({ code: 1, output: expect.stringContaining('already in use') });
  await expect(send(extra, '/')).rejects.toThrow('ECONNREFUSED');

  server.write({ 'o.conf': conf(`<port>127.0.0.1:${extra}</port><port>unix:@ROOT@/s</port>`) });
  await server.command('reload');
  await server.command('reload');
  expect((await send(extra, '/')).body).toBe('one');
  expect((await send(0, '/', { socketPath: `${server.root}/s` })).body).toBe('one');

  server.write({ 'o.conf': conf() });
  await server.command('reload');
  await expect(send(extra, '/')).rejects.toThrow('ECONNREFUSED');
  expect(await server.get()).toBe('one');
});
