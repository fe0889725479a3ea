import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { certificateFiles, ssl } from '../../test/support/certificates.js';
import { check, freePort, root, run, startOzoned, until, write } from '../harness.js';
import { flood, ORDINARY, whileServing, workerOf } from './bystander.js';

const CONNECTIONS = 5000;
const TIMEOUT_SECONDS = 8;
const loads = ['staticmod'];

write({
  'www/big.bin': Buffer.alloc(64 * 1024 * 1024),
  'form.mjs': `const handle = async (request) => ({ kind: 'found', response: { body: String(await request.body().toArray()) } });
    export default { name: 'form', tags: { form: { create: () => ({ handle }) } } };`,
  ...(await certificateFiles('abuse.test')),
});

async function connect(port) {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {});
  await once(socket, 'connect');
  return socket;
}

/** What each kind of client sends at first, and then once a second. */
const SLOW_CLIENTS = {
  idle: {},
  'slow headers': { first: 'GET /ordinary.txt HTTP/1.1\r\nhost: a\r\nx: ', drip: 'x' },
  'slow body': { first: 'POST /form/ HTTP/1.1\r\nhost: a\r\ncontent-length: 100000\r\n\r\n', drip: 'x' },
  'slow reader': { first: 'GET /big.bin HTTP/1.1\r\nhost: a\r\n\r\n', deaf: true },
};

for (const [kind, { first, drip, deaf }] of Object.entries(SLOW_CLIENTS)) {
  await check(`${CONNECTIONS} connections, ${kind}`, async () => {
    const host = `<host><site path="form"><form/></site>${ORDINARY}</host>`;
    const inside = `<logdir>logs</logdir><timeout>${TIMEOUT_SECONDS}</timeout><extension module="form.mjs"/>${host}`;
    const server = await startOzoned(inside, { loads, log: deaf ? 'json' : 'off' });
    const sockets = [];
    const dripping = setInterval(() => drip && sockets.map((socket) => socket.writable && socket.write(drip)), 1000);
    try {
      return await whileServing(server, async () => {
        const before = workerOf(server).descriptors;
        let lives = [];
        while (sockets.length < CONNECTIONS) {
          const openedAt = performance.now();
          const socket = await connect(server.port);
          if (!deaf) socket.resume().on('close', () => lives.push(performance.now() - openedAt));
          if (first) socket.write(first);
          if (sockets.push(socket) % 20 === 0) await sleep(5);
        }
        const allClosed = () => sleep(200).then(() => workerOf(server).descriptors <= before + 2);
        // A client counts as reading for as long as the kernel finds room, which each closed connection makes.
        await until('all to be closed', allClosed, (deaf ? 6 : 1.5) * TIMEOUT_SECONDS);
        await sleep(500);
        // A client that does not read cannot see its connection close, so the access log tells.
        if (deaf)
          lives = (await run('grep', ['big.bin', 'logs/access.log']))
            .trim()
            .split('\n')
            .map((line) => JSON.parse(line).ms);
        const [shortest, longest] = [Math.min(...lives) / 1000, Math.max(...lives) / 1000];
        const figures = `${lives.length} closed after ${shortest.toFixed(1)} to ${longest.toFixed(1)} s, at a timeout of ${TIMEOUT_SECONDS}`;
        assert.ok(lives.length === CONNECTIONS && shortest >= TIMEOUT_SECONDS, figures);
        return figures;
      });
    } finally {
      clearInterval(dripping);
      for (const socket of sockets) socket.destroy();
      await server.stop();
    }
  });
}

await check('running out of descriptors', async () => {
  const server = await startOzoned(`<host>${ORDINARY}</host>`, { loads, via: ['prlimit', '--nofile=128'] });
  const status = async (path) => (await fetch(server.url + path, { method: 'HEAD' })).status;
  assert.equal(await status('/ordinary.txt'), 200);
  const { pid, descriptors } = workerOf(server);
  const early = await connect(server.port);
  const sockets = await Promise.all(Array.from({ length: 300 }, () => connect(server.port)));
  await until('the descriptors to run out', () => workerOf(server).descriptors >= 127);
  early.write('GET /big.bin HTTP/1.1\r\nhost: a\r\n\r\n');
  assert.match(String((await once(early, 'data'))[0]), /^HTTP\/1.1 503/);
  for (const socket of [early, ...sockets]) socket.destroy();
  await until('the descriptors to come back', () => workerOf(server).descriptors <= descriptors);
  assert.deepEqual([await status('/big.bin'), await status('/ordinary.txt'), workerOf(server).pid], [200, 200, pid]);
  await server.stop();
  return '503 meanwhile, and 200 from the same worker afterwards';
});

await check('requests for hundreds of ranges', async () => {
  write({ 'www/ranged.bin': Buffer.alloc(1024 * 1024) });
  const server = await startOzoned(`<host>${ORDINARY}</host>`, { loads });
  const ranges = Array.from({ length: 199 }, (_, n) => `${n}-`).join(',');
  return whileServing(server, async () => {
    const { requests, failed } = await flood(`${server.url}/ranged.bin`, ['-H', `Range: bytes=${ranges}`]);
    assert.equal(failed, 0);
    return `${requests} answered`;
  }).finally(server.stop);
});

await check('a flood of HTTP/2 resets', async () => {
  const port = await freePort();
  const secure = `<port protocol="HTTPS">127.0.0.1:${port}</port>${ssl('abuse.test').replaceAll('@ROOT@', root)}`;
  const server = await startOzoned(`${secure}<host>${ORDINARY}</host>`, { loads });
  const frame = (type, flags, stream, ...payload) => {
    const bytes = Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, 0, ...payload]);
    bytes.writeUInt32BE(stream, 5);
    return bytes;
  };
  const get = [0x82, 0x87, 4, 8, ...Buffer.from('/big.bin'), 1, 1, 97];
  const openAndCancel = (stream) => [frame(1, 5, stream, ...get), frame(3, 0, stream, 0, 0, 0, 8)];
  const end = Date.now() + 6000;
  const tally = { resets: 0, connections: 0 };
  async function attack() {
    for (; Date.now() < end; tally.connections++) {
      const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ALPNProtocols: ['h2'] });
      await once(socket, 'secureConnect');
      socket.on('error', () => {}).resume();
      socket.write(Buffer.concat([Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), frame(4, 0, 0)]));
      for (let stream = 1; socket.writable && Date.now() < end; stream += 200, tally.resets += 100) {
        socket.write(Buffer.concat(Array.from({ length: 100 }, (_, n) => openAndCancel(stream + 2 * n)).flat()));
        await sleep(1);
      }
      socket.destroy();
    }
  }
  return whileServing(server, async () => {
    const before = workerOf(server).descriptors;
    await Promise.all(Array.from({ length: 8 }, attack));
    await until('the files to be closed', () => workerOf(server).descriptors <= before + 2, 5);
    return `${tally.resets} sent on ${tally.connections} connections`;
  }).finally(server.stop);
});
