import { once } from 'node:events';
import net from 'node:net';
import { expect, test } from 'vitest';
import { site } from '../support/site.js';

test('a client that asks to close, and sends its whole body before it reads, gets its 413', async () => {
  const port = await (await site({ loads: ['*'], host: '<respond>ok</respond>' })).listen();
  const body = Buffer.alloc(30e6);
  const socket = net.connect({ port, host: '127.0.0.1', allowHalfOpen: true }).pause();
  socket.write(`POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: ${body.length}\r\n\r\n`);
  await once(socket.end(body), 'finish');
  expect(String(Buffer.concat(await socket.toArray()))).toMatch(/^HTTP\/1.1 413/);
});
