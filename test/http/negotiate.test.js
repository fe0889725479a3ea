import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { answering, withSteps } from '../chain/steps.js';

const BEFORE = 'Sat, 01 Jan 2000 00:00:00 GMT';
const THEN = 'Sun, 02 Jan 2000 00:00:00 GMT';
const AFTER = 'Mon, 03 Jan 2000 00:00:00 GMT';
const HEADERS = { etag: '"v1"', 'last-modified': THEN, 'content-type': 'text/plain', 'cache-control': 'max-age=1' };
const DIGITS = '0123456789';

async function ask(headers, { method, server, ...response } = {}) {
  const { get } = await answering(() => ({ headers: HEADERS, body: DIGITS, ...response }), { server });
  return get('/', { method, headers });
}

describe('conditions', () => {
  test.each([
    [{ 'if-none-match': '"v1"' }, 304],
    [{ 'if-none-match': '"a,b", W/"v1"' }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': '"v2"' }, 200],
    [{ 'if-none-match': '"v2"', 'if-modified-since': AFTER }, 200],
    [{ 'if-none-match': '"v1"', range: 'bytes=0-1' }, 304],
    [{ 'if-modified-since': THEN }, 304],
    [{ 'if-modified-since': 'Sunday, 02-Jan-00 00:00:00 GMT' }, 304],
    [{ 'if-modified-since': 'Sun Jan  2 00:00:00 2000' }, 304],
    [{ 'if-modified-since': BEFORE }, 200],
    [{ 'if-modified-since': '2030' }, 200],
    [{ 'if-match': '"v0", "v1"' }, 200],
    [{ 'if-match': '*' }, 200],
    [{ 'if-match': 'W/"v1"' }, 412],
    [{ 'if-match': '"v2"', 'if-none-match': '"v1"' }, 412],
    [{ 'if-match': '"v1"', 'if-unmodified-since': BEFORE }, 200],
    [{ 'if-unmodified-since': BEFORE }, 412],
    [{ 'if-unmodified-since': THEN }, 200],
    [{ 'if-unmodified-since': 'never' }, 200],
  ])('%j gives %d to GET and HEAD', async (headers, status) => {
    expect([(await ask(headers)).status, (await ask(headers, { method: 'HEAD' })).status]).toEqual([status, status]);
  });

  test('a 304 keeps the validators and the lifetime, and has no body', async () => {
    const { headers, body } = await ask({ 'if-none-match': '"v1"' });
    expect(headers).toEqual({ etag: '"v1"', 'last-modified': THEN, 'cache-control': 'max-age=1' });
    expect(body).toBe('');
  });

  test.each([{ status: 404 }, { method: 'POST', status: 200 }])('neither they nor ranges touch %j', async (options) => {
    const response = await ask({ 'if-none-match': '"v1"', range: 'bytes=0-1' }, options);
    expect(response).toMatchObject({ status: options.status, body: DIGITS });
  });
});

describe('ranges', () => {
  const stream = () => ({ body: Readable.from(['012', '345', '6789']), headers: { 'content-length': 10 } });

  test.each([
    ['0-0', '0-0', '0'],
    ['2-6', '2-6', '23456'],
    ['7-', '7-9', '789'],
    ['-3', '7-9', '789'],
    ['-99', '0-9', DIGITS],
    ['8-99999999999999999999', '8-9', '89'],
    ['1-3, 2-5', '1-5', '12345'],
    ['50-60,1-2', '1-2', '12'],
  ])('bytes=%s gives %s of text, bytes and a stream', async (range, part, body) => {
    for (const response of [{}, { body: Buffer.from(DIGITS) }, stream()]) {
      const headers = { 'content-range': `bytes ${part}/10`, 'content-length': String(body.length) };
      expect(await ask({ range: `bytes=${range}` }, response)).toMatchObject({ status: 206, headers, body });
    }
  });

  test('they count bytes, not characters', async () => {
    expect((await ask({ range: 'bytes=2-' }, { body: 'éab' })).body).toBe('ab');
  });

  test.each(['bytes=10-', 'bytes=-0', 'bytes=20-30,40-'])('%s gives 416 with the length', async (range) => {
    expect(await ask({ range })).toMatchObject({ status: 416, headers: { 'content-range': 'bytes */10' } });
  });

  test.each([
    [{ range: 'lines=0-1' }, {}],
    [{ range: 'bytes=a-b' }, {}],
    [{ range: 'bytes=' }, {}],
    [{ range: 'bytes=0-1', 'if-range': '"v2"' }, {}],
    [{ range: 'bytes=0-1', 'if-range': 'W/"v1"' }, {}],
    [{ range: 'bytes=0-1', 'if-range': AFTER }, {}],
    [{ range: 'bytes=0-1' }, { server: '<disablepartialrequests/>' }],
    [{ range: 'bytes=0-1' }, { headers: { 'accept-ranges': 'none' } }],
  ])('%j under %j gives the whole body', async (headers, options) => {
    expect(await ask(headers, options)).toMatchObject({ status: 200, body: DIGITS });
  });

  test.each(['"v1"', THEN])('If-Range: %s lets the range apply', async (condition) => {
    expect((await ask({ range: 'bytes=0-1', 'if-range': condition })).body).toBe('01');
  });

  test('several give a multipart body of the announced length', async () => {
    const { status, headers, body } = await ask({ range: 'bytes=0-1,-2' });
    const [, boundary] = /^multipart\/byteranges; boundary=(.+)$/.exec(headers['content-type']);
    const part = (range, text) => `\r\ncontent-type: text/plain\r\ncontent-range: bytes ${range}/10\r\n\r\n${text}\r\n`;
    expect([status, headers['content-length']]).toEqual([206, String(body.length)]);
    expect(body.split(`--${boundary}`).slice(1)).toEqual([part('0-1', '01'), part('8-9', '89'), '--\r\n']);
  });

  test('very many never cost more than the body', async () => {
    const range = `bytes=${Array.from({ length: 100 }, (_, index) => `${2 * index}-${2 * index}`)}`;
    expect((await ask({ range }, { body: 'x'.repeat(200) })).bytes.length).toBe(200);
  });
});

test.each([
  [{ 'if-none-match': '"v1"' }, 304],
  [{ range: 'bytes=0-1' }, 206],
  [{ 'if-match': '"v2"' }, 412],
  [{ range: 'bytes=99-' }, 416],
])('cookies reach the answer to %j, a %d', async (headers, status) => {
  const answer = { kind: 'found', response: { headers: HEADERS, body: DIGITS }, cookies: [{ name: 'a', value: '1' }] };
  const { get } = await withSteps([{ handle: () => answer }]);
  expect(await get('/', { headers })).toMatchObject({ status, headers: { 'set-cookie': ['a=1; Path=/'] } });
});
