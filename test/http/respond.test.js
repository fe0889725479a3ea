import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import { continueWith, found, next, stopAll } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { answering, withSteps } from '../chain/steps.js';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';

async function exchange(server, head) {
  const peer = await connect(await server.listen());
  peer.socket.write(`${head}\r\nconnection: close\r\n\r\n`);
  return peer.closed;
}

describe('bodies', () => {
  async function* pieces() {
    yield 'é';
    yield Buffer.from('b');
  }

  test.each([
    ['a string', () => ({ body: 'éb' })],
    ['bytes', () => ({ body: new TextEncoder().encode('éb') })],
    ['a Node stream', () => ({ body: Readable.from(pieces()) })],
    ['a generator', () => ({ body: pieces() })],
    ['a web stream', () => ({ body: new Blob(['éb']).stream() })],
    ['a Fetch response', () => new Response('éb')],
    ['text with false framing', () => ({ body: 'éb', headers: { 'content-length': 1, 'transfer-encoding': 'gzip' } })],
  ])('%s is sent', async (_, make) => {
    const { listen } = await answering(make);
    expect(await send(await listen(), '/')).toMatchObject({ status: 200, body: 'éb' });
  });

  test("HEAD gets GET's length and no body", async () => {
    const received = await exchange(await answering(() => ({ body: 'éb' })), 'HEAD / HTTP/1.1\r\nhost: a');
    expect(received).toMatch(/content-length: 3\r\n/i);
    expect(received).toMatch(/\r\n\r\n$/);
  });

  test.each([204, 304])('a %d has no body and no length', async (status) => {
    const received = await exchange(await answering(() => ({ status, body: 'extra' })), 'GET / HTTP/1.1\r\nhost: a');
    expect(received).toMatch(`HTTP/1.1 ${status}`);
    expect(received).not.toMatch(/extra|content-length|chunked/i);
  });

  test("a stream's headers and chunks go out as they come, and it is released when the client leaves", async () => {
    const body = new PassThrough();
    let signal;
    const { listen, logs } = await answering((request) => {
      signal = request.signal;
      return { body };
    });
    const peer = await connect(await listen());
    peer.socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch('200 OK'));
    body.write('first event');
    await eventually(() => expect(peer.received).toMatch('first event'));
    peer.socket.resetAndDestroy();
    await eventually(() => expect([body.destroyed, signal.aborted]).toEqual([true, true]));
    expect(logs).toEqual([]);
  });

  async function* failing() {
    yield 'half';
    throw new Error('the source failed');
  }

  test.each([
    ['fails', () => ({ body: failing() })],
    ['is shorter than announced', () => ({ body: Readable.from(['ab']), headers: { 'content-length': 3 } })],
    ['is longer than announced', () => ({ body: Readable.from(['ab', 'cd']), headers: { 'content-length': 3 } })],
  ])('a stream that %s breaks the response off, and is logged', async (_, make) => {
    const { listen, logs } = await answering(make);
    await expect(send(await listen(), '/')).rejects.toThrow();
    expect(logs).toMatchObject([{ level: 'error', extension: 'probe' }]);
  });
});

describe('a body that is not sent is released', () => {
  test.each([
    ['on HEAD', { method: 'HEAD' }, () => next()],
    ['on a 304', { headers: { 'if-none-match': '"a"' } }, () => next()],
    ['on a 412', { headers: { 'if-match': '"b"' } }, () => next()],
    ['when a filter replaces it', {}, () => found({ body: 'other' })],
    ['when a filter drops it', {}, continueWith],
    ['when a filter stops', {}, () => stopAll(403)],
    ['when a filter fails', {}, () => undefined],
  ])('%s', async (_, options, filter) => {
    const body = new PassThrough();
    const { get } = await withSteps([{ handle: () => found({ body, headers: { etag: '"a"' } }) }, { filter }]);
    await get('/', options);
    expect(body.destroyed).toBe(true);
  });

  test('if it is a web stream', async () => {
    let cancelled = false;
    const cancel = () => {
      cancelled = true;
    };
    const { get } = await answering(() => new Response(new ReadableStream({ cancel })));
    await get('/', { method: 'HEAD' });
    await eventually(() => expect(cancelled).toBe(true));
  });

  test('if the client left before it was made', async () => {
    const body = new PassThrough();
    const { get } = await answering(({ signal }) => async () => {
      await once(signal, 'abort');
      return { body };
    });
    const client = new AbortController();
    const pending = get('/', { signal: client.signal });
    client.abort();
    await expect(pending).rejects.toThrow();
    await eventually(() => expect(body.destroyed).toBe(true));
  });

  test('if a filter put it into the response that it was given', async () => {
    const body = new PassThrough();
    const { get } = await withSteps([
      { handle: () => found({ body: 'plain' }) },
      { filter: (_, response) => found(Object.assign(response, { body })) },
    ]);
    await get('/', { method: 'HEAD' });
    expect(body.destroyed).toBe(true);
  });
});

describe('errors', () => {
  test.each([
    ['a line break in a value', found({ headers: { 'x-good': '1', location: '/\r\nx-planted: 1' } })],
    ['a space in a name', found({ headers: { 'x-good': '1', 'x planted': '1' } })],
    ['a value outside Latin-1', found({ headers: { 'x-good': '☃' } })],
    ["a line break in an error's header", stopAll(401, { headers: { 'x-good': 'a\nx-planted: 1' } })],
    ['a bad cookie name', { ...found({}), cookies: [{ name: 'x-planted;', value: '1' }] }],
  ])('%s gives a clean 500', async (_, answer) => {
    const server = await withSteps([{ handle: () => answer }]);
    const received = await exchange(server, 'GET / HTTP/1.1\r\nhost: a');
    expect(received).toMatch(/^HTTP\/1.1 500 Internal Server Error\r\n/);
    expect(received).not.toMatch(/x-good|planted/);
    expect(server.logs).toMatchObject([{ level: 'error' }]);
  });

  test('a page names the status and shows the reason safely, also in a header', async () => {
    const { listen } = await withSteps([{ handle: () => stopAll(403, { reason: '<b>é\r\n' }) }]);
    const { headers, body } = await send(await listen(), '/%3Cscript%3E');
    expect(headers).toMatchObject({ 'content-type': 'text/html; charset=utf-8', reason: '<b>%C3%A9%0D%0A' });
    expect(body).toContain('<title>403 Forbidden</title>');
    expect(body).toContain('&lt;b&gt;é');
    expect(body).not.toMatch(/<script|src=|href=/);
  });

  test.each([
    ['no Host', 'GET / HTTP/1.1', 400],
    ['two Hosts', 'GET / HTTP/1.1\r\nhost: a\r\nhost: b', 400],
    ['a malformed Host', 'GET / HTTP/1.1\r\nhost: a/b', 400],
    ['a target without a slash', 'GET a HTTP/1.1\r\nhost: a', 400],
    ['a very long target', `GET /${'a'.repeat(9000)} HTTP/1.1\r\nhost: a`, 414],
    ['a body over the limit', 'POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9000000', 413],
    ['HTTP/1.0 and no Host', 'GET / HTTP/1.0', 200],
    ['an absolute target', 'GET http://a/ HTTP/1.1\r\nhost: a', 200],
  ])('a request with %s is answered as it should be', async (_, head, status) => {
    expect(await exchange(await answering(() => ({})), head)).toMatch(new RegExp(`^HTTP/1.1 ${status} `));
  });
});

test('close drops the connection without a byte', async () => {
  const server = await withSteps([{ handle: () => ({ kind: 'close' }) }]);
  expect(await exchange(server, 'GET / HTTP/1.1\r\nhost: a')).toBe('');
});

test('abandon leaves the response to the step', async () => {
  const handle = ({ raw }) => {
    setImmediate(() => raw.res.writeHead(418).end('by hand'));
    return { kind: 'abandon' };
  };
  const { listen } = await withSteps([{ handle }]);
  expect(await send(await listen(), '/')).toMatchObject({ status: 418, body: 'by hand' });
});
