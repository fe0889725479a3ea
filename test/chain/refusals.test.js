import { expect, test } from 'vitest';
import { site } from '../support/site.js';

const read = {
  create: () => ({ handle: async (request) => ({ kind: 'found', response: { body: await request.text() } }) }),
};
const load = (parts) => site({ loads: ['*'], extensions: [{ name: 'read', tags: { read } }], ...parts });
const LIMIT = '<maxrequestbodysize>4</maxrequestbodysize>';

test.each([{ server: LIMIT, host: '<read/>' }, { host: `${LIMIT}<read/>` }])(
  'a 413 names the setting: %j',
  async (parts) => {
    const { get, logs } = await load(parts);
    expect((await get('/up', { method: 'POST', body: '12345' })).status).toBe(413);
    expect(logs).toMatchObject([
      { msg: expect.stringContaining('4 bytes that <maxrequestbodysize>'), url: 'http://localhost/up' },
    ]);
  },
);

test('an ambiguous URL is logged, but not one that merely meets a password', async () => {
  const login = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
  const { get, logs } = await load({
    host: `<site path="open"><site path="in">${login}</site><revproxy to="http://127.0.0.1:1"/></site>`,
  });
  expect([(await get('/open/IN/x')).status, logs]).toEqual([401, []]);
  expect((await get('/open/..%2Fadmin')).status).toBe(400);
  expect(logs).toMatchObject([{ msg: expect.stringContaining('an upstream could read') }]);
});
