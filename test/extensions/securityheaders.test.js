import { expect, test } from 'vitest';
import { site } from '../support/site.js';

const loads = ['outputfilter', 'staticmod', 'accesscontrol'];
const STATIC = '<static dir="@ROOT@"/>';
const DEFAULTS = {
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'strict-origin-when-cross-origin',
  'x-frame-options': 'SAMEORIGIN',
};
const serve = (host) => site({ loads, host, files: { a: 'a', 'folder/a': 'a' } });

test('pages, redirects, errors and refusals get the defaults, and HSTS only on HTTPS', async () => {
  const { get } = await serve(`<securityheaders/><allow-forward-proto/><site path="no"><forbidden/></site>${STATIC}`);
  for (const path of ['/a', '/folder', '/missing', '/no/']) {
    const { headers } = await get(path);
    expect(headers).toMatchObject(DEFAULTS);
    expect(headers).not.toHaveProperty('strict-transport-security');
    expect((await get(path, { headers: { 'x-forwarded-proto': 'https' } })).headers).toMatchObject({
      'strict-transport-security': 'max-age=31536000',
    });
  }
});

test("a later tag changes what it names, also after the page is found, and the page's own header holds", async () => {
  const { get } = await serve(`<securityheaders frame="DENY" csp="default-src\n 'self'"/>${STATIC}
    <securityheaders nosniff="false"/><outputfilter header="Referrer-Policy" dest="origin"/>`);
  const { headers } = await get('/a');
  expect(headers).not.toHaveProperty('x-content-type-options');
  expect(headers).toMatchObject({
    'x-frame-options': 'DENY',
    'content-security-policy': "default-src 'self'",
    'referrer-policy': 'origin',
  });
});

test('a lone tag after the page sets them too', async () => {
  expect((await (await serve(`${STATIC}<securityheaders/>`)).get('/a')).headers).toMatchObject(DEFAULTS);
});

test('hsts may end with a semicolon', async () => {
  const { get } = await serve(`<securityheaders hsts="max-age=60; preload;"/>${STATIC}`);
  expect((await get('https://a.test/a')).headers['strict-transport-security']).toBe('max-age=60; preload;');
});

test.each(['hsts="31536000"', 'referrer="none"', 'frame="ALLOW-FROM a"', 'csp="é"'])('%s is refused', async (bad) => {
  await expect(serve(`<securityheaders ${bad}/>`)).rejects.toThrow(/:6:18: bad "\w+" on <securityheaders>/);
});
