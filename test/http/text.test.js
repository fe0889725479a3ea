import http from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { found, next } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { withSteps } from '../chain/steps.js';
import { listen, send } from '../support/client.js';

const MIB = 1024 * 1024;
const ROOMY = { server: '<maxrequestbodysize>infinity</maxrequestbodysize>' };

/** Posts to a step that answers with what `read` gives. Returns that value, or else the status. */
async function posted(read, body, headers, parts) {
  const handle = async (request) => found(Response.json([await read(request)]));
  const { get } = await withSteps([{ handle }], parts);
  const response = await get('/', { method: 'POST', body, headers });
  return response.status === 200 ? JSON.parse(response.body)[0] : response.status;
}

const asText = (request) => request.text();
const asJson = (request) => request.json();
const charset = (name) => ({ 'content-type': `text/plain; charset=${name}` });

describe('text()', () => {
  test.each([
    ['no body', undefined, {}, ''],
    ['UTF-8 that is cut inside a character', Readable.from([Buffer.of(0xc3), Buffer.of(0xa9)]), {}, 'é'],
    ['a byte-order mark', '\ufeffa', {}, 'a'],
    ['Windows-1252', Buffer.of(0x80, 0xe9), charset('"Windows-1252"'), '€é'],
    ['UTF-16', Buffer.from('é', 'utf16le'), charset('utf-16le'), 'é'],
    ['invalid UTF-8', Buffer.of(0xe9, 0x20), {}, 400],
    ['UTF-8 that ends inside a character', Buffer.of(0x61, 0xc3), {}, 400],
    ['an unknown charset', 'a', charset('klingon'), 415],
    ['a compressed body', gzipSync('a'), { 'content-encoding': 'gzip' }, 415],
  ])('reads or refuses %s', async (_, body, headers, expected) => {
    expect(await posted(asText, body, headers)).toBe(expected);
  });

  test.each([
    ['declared', (size) => Buffer.alloc(size)],
    ['chunked', (size) => Readable.from([Buffer.alloc(size)])],
  ])('holds a %s body to 8 MiB, and to a lower <maxrequestbodysize>', async (_, make) => {
    const length = async (request) => `${(await request.text()).length} characters`;
    expect(await posted(length, make(8 * MIB), {}, ROOMY)).toBe(`${8 * MIB} characters`);
    expect(await posted(length, make(8 * MIB + 1), {}, ROOMY)).toBe(413);
    expect(await posted(length, make(11), {}, { server: '<maxrequestbodysize>10</maxrequestbodysize>' })).toBe(413);
  });

  test('keeps the body for every other way to read it, on copies too', async () => {
    const read = async (request) => [
      ...(await Promise.all([request.text(), request.withUrl('/other').text()])),
      await text(request.body()),
      await request.toFetch().text(),
      (await request.form()).fields.get('a'),
    ];
    const type = { 'content-type': 'application/x-www-form-urlencoded' };
    expect(await posted(read, 'a=1', type)).toEqual(['a=1', 'a=1', 'a=1', 'a=1', '1']);
  });

  test('fails after body() has taken the stream', async () => {
    const read = (request) => text(request.body()).then(() => request.text().catch(({ message }) => message));
    expect(await posted(read, 'a')).toMatch('only once');
  });

  test("leaves the body to a later <revproxy>, under that site's limit", async () => {
    const upstream = await listen(http.createServer((req, res) => req.pipe(res)));
    const proxy = `<revproxy to="http://127.0.0.1:${upstream}"/>`;
    const server = await withSteps([{ handle: (request) => request.text().then(() => next()) }], {
      loads: ['revproxy'],
      host: `<s0/><site path="small"><maxrequestbodysize>2</maxrequestbodysize>${proxy}</site>${proxy}`,
    });
    const port = await server.listen();
    const chunked = { method: 'POST', body: 'abc', headers: { 'transfer-encoding': 'chunked' } };
    expect((await send(port, '/', chunked)).body).toBe('abc');
    expect((await send(port, '/', { method: 'POST', body: 'abc' })).body).toBe('abc');
    expect((await send(port, '/small/', chunked)).status).toBe(413);
  });
});

describe('json()', () => {
  test.each([
    ['{"a":["é"]}', { a: ['é'] }],
    ['null', null],
    ['{"a":', 400],
    ['', 400],
    [undefined, 400],
  ])('reads %j as %j', async (body, expected) => {
    expect(await posted(asJson, body)).toEqual(expected);
  });

  test('gives each caller a value of its own', async () => {
    const read = async (request) => {
      (await request.json()).push(2);
      return request.json();
    };
    expect(await posted(read, '[1]')).toEqual([1]);
  });

  test('neither logs nor repeats a malformed body', async () => {
    const { get, logs } = await withSteps([{ handle: asJson }]);
    const { headers } = await get('/', { method: 'POST', body: '{"password": secret' });
    expect([headers.reason, logs]).toEqual(['the body is not valid JSON', []]);
  });
});
