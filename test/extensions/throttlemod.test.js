import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { paced } from '../../dist/src/http/send/pace.js';
import { send } from '../support/client.js';
import { site } from '../support/site.js';

const WWW = '<static dir="@ROOT@"/>';
const files = { small: randomBytes(30_000), large: randomBytes(300_000) };

async function serve(host) {
  const port = await (await site({ loads: ['*'], files, host })).listen();
  return async (url, headers) => {
    const startedAt = performance.now();
    const response = await send(port, url, { headers });
    return { ...response, ms: performance.now() - startedAt };
  };
}

// A busy machine can only make a response slower, so each bound is a lower one.
test.each([
  ['small', `<throttle rate="100kB"/>${WWW}`],
  ['large', `${WWW}<throttle rate="1MB"/>`],
  ['large', `<throttle rate="0"/><throttle rate="100kB" after="270kB"/>${WWW}`],
])('the %s file under %s takes its time, and arrives whole', async (name, host) => {
  const { bytes, headers, ms } = await (await serve(host))(`/${name}`);
  expect([bytes.equals(files[name]), headers['content-length']]).toEqual([true, String(files[name].length)]);
  expect(ms).toBeGreaterThan(190);
});

test('ranges and conditions hold, and only the bytes that are sent count', async () => {
  const get = await serve(`<throttle rate="1kB"/>${WWW}`);
  const part = await get('/large', { range: 'bytes=-10' });
  expect(part).toMatchObject({ status: 206, bytes: files.large.subarray(-10), headers: { 'content-length': '10' } });
  expect((await get('/large', { 'if-none-match': part.headers.etag })).status).toBe(304);
});

test('the first bytes go at once, and the rest in slices of a tenth of a second', async () => {
  const write = vi.fn(async () => true);
  await paced(write, { rate: 1000, after: 500 })(Buffer.alloc(750));
  expect(write.mock.calls.map(([slice]) => slice.length)).toEqual([500, 100, 100, 50]);
});

test('a client that has left is sent no more', async () => {
  const write = vi.fn(async () => false);
  expect(await paced(write, { rate: 1000, after: 0 })(Buffer.alloc(1e6))).toBe(false);
  expect(write).toHaveBeenCalledOnce();
});
