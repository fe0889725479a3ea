import { found, retryWith } from 'ozoned';
import { expect, test } from 'vitest';
import { connect } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

/** `/N` starts again N times. */
async function counting(maxRetries) {
  const seen = { retries: 0, ended: false };
  function handle(request) {
    if (request.subPath === '0') return found({ body: 'done' });
    if (seen.retries++ === 0) request.defer(() => Object.assign(seen, { ended: true }));
    return retryWith(request.withUrl(`/${Number(request.subPath) - 1}`));
  }
  const extensions = [{ name: 'count', tags: { count: { create: () => ({ handle }) } } }];
  return { seen, ...(await site({ extensions, server: `<maxretries>${maxRetries}</maxretries>`, host: '<count/>' })) };
}

test('more retries than the stack could hold are made, and counted exactly', async () => {
  const { get, logs } = await counting(20_000);
  expect([(await get('/20000')).body, (await get('/20001')).status]).toEqual(['done', 500]);
  expect(logs).toMatchObject([{ msg: expect.stringContaining('more than 20000 retries') }]);
});

test('a long loop lets other requests through, and ends when its client leaves', async () => {
  const { get, listen, seen } = await counting(1e12);
  const { socket } = await connect(await listen());
  socket.write('GET /999999999999 HTTP/1.1\r\nhost: a\r\n\r\n');
  await eventually(() => expect(seen.retries).toBeGreaterThan(0));
  expect((await get('/0')).body).toBe('done');
  socket.resetAndDestroy();
  await eventually(() => expect(seen.ended).toBe(true));
  const { retries } = seen;
  await get('/1000');
  expect(seen.retries).toBe(retries + 1000);
});
