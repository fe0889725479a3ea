import { expect, test } from 'vitest';
import { site } from '../support/site.js';

const WWW = '<static dir="@ROOT@"/>';

test.each([
  { server: '<charset>utf-8</charset>', host: WWW },
  { hosts: `<host charset="utf-8">${WWW}</host>` },
  { host: `<site path="" charset="utf-8">${WWW}</site>` },
])('UTF-8 is announced whatever a page declares, if it is configured: %j', async (parts) => {
  const { get } = await site({ loads: ['staticmod'], files: { 'a.html': '<meta charset="latin1">' }, ...parts });
  expect((await get('/a.html')).headers['content-type']).toBe('text/html; charset=utf-8');
});
