// Sends 1 GiB each way through <revproxy> to a slow reader, and reports the worker's peak memory. Needs Linux.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, finish, processTree, startOzoned } from './harness.js';

const MIB = 2 ** 20;
const TOTAL = 1024 * MIB;
const LIMIT_MB = 200;
/** The reader takes nothing at first, and then rests after each MiB. */
const STALL_MS = 5000;
const REST_MS = 20;

const block = randomBytes(MIB);
const send = (stream) => pipeline(Readable.from(Array(TOTAL / MIB).fill(block), { objectMode: false }), stream);

async function readSlowly(stream) {
  await sleep(STALL_MS);
  let count = 0;
  for await (const chunk of stream) {
    if ((count % MIB) + chunk.length >= MIB) await sleep(REST_MS);
    count += chunk.length;
  }
  return count;
}

const upstream = http.createServer({ requestTimeout: 0 });
await once(upstream.listen(0, '127.0.0.1'), 'listening');

const TRANSFERS = {
  async download(url) {
    upstream.once('request', (_, response) => send(response).catch(() => {}));
    return readSlowly((await once(http.get(url), 'response'))[0]);
  },
  async upload(url) {
    const request = http.request(url, { method: 'PUT' });
    const [received] = await Promise.all([
      once(upstream, 'request').then(([body, response]) => readSlowly(body).finally(() => response.end())),
      once(request, 'response').then(([response]) => assert.equal(response.resume().statusCode, 200)),
      send(request),
    ]);
    return received;
  },
};

for (const [name, transfer] of Object.entries(TRANSFERS)) {
  await check(`a 1 GiB ${name} keeps the worker under ${LIMIT_MB} MB`, async () => {
    const server = await startOzoned(
      String.raw`<maxrequestbodysize>infinity</maxrequestbodysize>
      <host><revproxy suburl="(.*)" dest="http://127.0.0.1:${upstream.address().port}/\1"/></host>`,
      { loads: ['revproxy'] },
    );
    upstream.once('request', (_, response) => response.end());
    await (await fetch(server.url)).arrayBuffer();
    const [, before, ...others] = processTree(server.child.pid);
    assert.equal(others.length, 0, 'there is one worker');
    assert.equal(await transfer(server.url), TOTAL);
    const [{ peakMb }] = processTree(before.pid);
    await server.stop();
    const figures = `peak RSS ${Math.round(peakMb)} MB, from ${Math.round(before.mb)} MB after one empty response`;
    assert.ok(peakMb <= LIMIT_MB, figures);
    return figures;
  });
}

finish();
