// npm run soak -- [RELOADS]
// Reloads 100 times under load, then times an edit's way to the client. Needs Linux, wrk and openssl.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  check,
  finish,
  freePort,
  median,
  processTree,
  readWrk,
  root,
  SSL,
  selfSigned,
  start,
  startOzoned,
  until,
  write,
} from './harness.js';

const RELOADS = Number(process.argv[2] ?? 100);
const BODY = '<extension module="page.mjs"/><host><page/><static dir="www"/></host>';

const say = (text) => write({ 'text.mjs': `export const text = '${text}';` });
const page = async ({ url }) =>
  (await fetch(`${url}/page`, { method: 'HEAD', headers: { connection: 'close' } })).headers.get('text');

write({
  'www/a.txt': 'x'.repeat(1024),
  'page.mjs': `import { text } from './text.mjs';
    const handle = ({ subPath }) => subPath === 'page' ? { kind: 'found', response: { headers: { text } } } : { kind: 'next' };
    export default { name: 'page', tags: { page: { create: () => ({ handle }) } } };`,
});

/** What the server holds at rest, with workers that have served nothing yet. */
async function atRest(server, workers) {
  await until('old workers to end', () => processTree(server.child.pid).length <= workers + 1);
  await sleep(2000);
  const tree = processTree(server.child.pid);
  const sum = (field) => Math.round(tree.reduce((total, one) => total + one[field], 0));
  return { processes: tree.length, descriptors: sum('descriptors'), mb: sum('mb') };
}

async function reload(server, text) {
  say(text);
  server.output = '';
  server.child.kill('SIGHUP');
  await until('the reload', () => server.output.includes('Reloaded'));
  assert.equal(await page(server), text);
}

/**
 * Asks over HTTP/2 on eight streams at a time until `stop` is called. Like a browser, it connects again after a GOAWAY, and
 * repeats a request only if the server says that it has not begun it.
 */
function http2Load(port) {
  const tally = { requests: 0, failed: 0, repeated: 0 };
  const ca = fs.readFileSync(`${root}/crt`);
  let session;
  let running = true;
  async function askInTurn() {
    while (running) {
      if (!session || session.closed || session.destroyed)
        session = http2.connect(`https://127.0.0.1:${port}`, { ca }).on('error', () => {});
      const stream = session.request({ ':path': '/a.txt' });
      try {
        const [[headers], chunks] = await Promise.all([once(stream, 'response'), stream.toArray()]);
        assert.deepEqual([headers[':status'], Buffer.concat(chunks).length], [200, 1024]);
        tally.requests += 1;
      } catch {
        tally[stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM ? 'repeated' : 'failed'] += 1;
      }
      await sleep(5);
    }
  }
  const askers = Array.from({ length: 8 }, askInTurn);
  return async function stop() {
    running = false;
    await Promise.all(askers);
    session.close();
    return tally;
  };
}

await selfSigned();
for (const workers of [1, 2]) {
  await check(`${RELOADS} reloads under wrk -c64 and HTTP/2 with ${workers} worker(s)`, async () => {
    say('start');
    const port = await freePort();
    const secure = `<port protocol="HTTPS">127.0.0.1:${port}</port>${SSL}`;
    const server = await startOzoned(`<workers>${workers}</workers>${secure}${BODY}`, { loads: ['staticmod'] });
    const before = await atRest(server, workers);
    const load = start(['wrk', '-t1', '-c64', `-d${6 * RELOADS}s`, '--timeout', '10s', `${server.url}/a.txt`]);
    const stopHttp2 = http2Load(port);
    for (let round = 0; round < RELOADS; round++) await reload(server, `round ${round}`);
    assert.equal(load.child.exitCode, null, 'the load ended before the reloads');
    load.child.kill('SIGINT');
    await load.closed;
    const overHttp2 = await stopHttp2();
    await reload(server, 'end');
    const after = await atRest(server, workers);
    await server.stop();

    const { requests, failed } = readWrk(load.output);
    const figures = `${failed} of ${requests} requests failed; HTTP/2 ${JSON.stringify(overHttp2)}; ${JSON.stringify(before)} -> ${JSON.stringify(after)}`;
    const level = after.processes === before.processes && after.descriptors === before.descriptors;
    assert.ok(
      failed + overHttp2.failed === 0 && overHttp2.requests > 0 && level && after.mb <= before.mb * 1.1,
      figures,
    );
    return figures;
  });
}

await check('save-to-live under --watch', async () => {
  const server = await startOzoned(BODY, { loads: ['staticmod'], flags: ['--watch'] });
  const times = [];
  for (let round = 0; round < 11; round++) {
    await sleep(300);
    const savedAt = performance.now();
    say(`save ${round}`);
    await until('the edit', async () => (await page(server)) === `save ${round}`);
    times.push(Math.round(performance.now() - savedAt));
  }
  const figures = `median ${median(times)} ms, longest ${Math.max(...times)} ms`;
  assert.ok(Math.max(...times) < 1000, figures);
  return figures;
});

finish();
