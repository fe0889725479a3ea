import { randomBytes } from 'node:crypto';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { send } from '../support/client.js';
import { site } from '../support/site.js';

const WWW = '<static dir="@ROOT@"/>';
const loads = ['staticmod', 'deflatemod', 'extendconfiguration'];

test.each(['a.js', 'a.mjs', 'a.cjs', 'A.CJS'])('%s is JavaScript', async (name) => {
  const { get } = await site({ loads, host: WWW, files: { [name]: '1' } });
  expect((await get(`/${name}`)).headers['content-type']).toBe('text/javascript; charset=utf-8');
});

describe.each([
  ['small', 0],
  ['large', 300 * 1024],
])('a %s .svgz', (_, size) => {
  const SVG = `<svg xmlns="http://www.w3.org/2000/svg"><!--${randomBytes(size).toString('hex')}--></svg>`;
  const PACKED = gzipSync(SVG);
  const HEADERS = { 'content-type': 'image/svg+xml', 'content-encoding': 'gzip' };

  async function ask(host, path, headers, files) {
    const made = await site({ loads, host, files: { 'a.svgz': PACKED, ...files } });
    return send(await made.listen(), path, { headers });
  }

  test.each([{}, { 'accept-encoding': 'identity' }, { 'accept-encoding': 'br, gzip' }])(
    'is sent as it is stored, never compressed again, for %j',
    async (asked) => {
      const host = '<static dir="@ROOT@" precompressed="true"/><deflate compress="allbut"/>';
      const { headers, bytes } = await ask(host, '/a.svgz', asked, { 'a.svgz.br': brotliCompressSync(PACKED) });
      expect(headers).toMatchObject(HEADERS);
      expect(bytes.equals(PACKED)).toBe(true);
    },
  );

  test('has ranges of the stored bytes, and a plain error for one beyond them', async () => {
    expect(await ask(WWW, '/a.svgz', { range: 'bytes=2-9' })).toMatchObject({
      status: 206,
      headers: { ...HEADERS, 'content-range': `bytes 2-9/${PACKED.length}` },
      bytes: PACKED.subarray(2, 10),
    });
    const { status, headers } = await ask(WWW, '/a.svgz', { range: 'bytes=9999999-' });
    expect([status, headers['content-encoding']]).toEqual([416, undefined]);
  });

  test('keeps its encoding as an error page', async () => {
    const response = await ask('<static code="404" dest="@ROOT@/a.svgz"/>', '/none');
    expect([response.status, response.headers]).toMatchObject([404, HEADERS]);
  });

  test('has no encoding if it is a plain SVG, or is given another type', async () => {
    const asDownload = `<contenttype><extension ext="svgz" value="application/gzip"/></contenttype>${WWW}`;
    for (const { headers } of [await ask(WWW, '/b.svgz', {}, { 'b.svgz': SVG }), await ask(asDownload, '/a.svgz')]) {
      expect([headers.etag, headers['content-encoding']]).toEqual([expect.any(String), undefined]);
    }
  });
});
