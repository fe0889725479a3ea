// How long curl takes to upload 6 MB over HTTP/2 and HTTP/1.1, through a relay that adds 50 ms to each round trip.
import { once } from 'node:events';
import net from 'node:net';
import { freePort, median, run, SSL, selfSigned, startOzoned, write } from './harness.js';

const ONE_WAY_MS = 25;
const BYTES = 6e6;

write({
  body: Buffer.alloc(BYTES),
  'count.mjs': 'export default async (request) => new Response(String((await request.arrayBuffer()).byteLength));',
});
await selfSigned();
const port = await freePort();
await startOzoned(`<port protocol="HTTPS">127.0.0.1:${port}</port>${SSL}<host><app module="count.mjs"/></host>`, {
  loads: ['appmod'],
});

function delay(from, to) {
  from.on('data', (chunk) => setTimeout(() => to.write(chunk), ONE_WAY_MS));
  from.on('error', () => {}).on('close', () => setTimeout(() => to.end(), ONE_WAY_MS));
}

const relay = net.createServer({ noDelay: true }, (client) => {
  const server = net.connect({ host: '127.0.0.1', port, noDelay: true });
  delay(client, server);
  delay(server, client);
});
await once(relay.listen(0, '127.0.0.1'), 'listening');

async function seconds(version) {
  const flags = ['-sS', '--noproxy', '*', '--cacert', 'crt', '-H', 'Expect:', '-w', ' %{time_total}', version];
  const report = await run('curl', [...flags, '--data-binary', '@body', `https://127.0.0.1:${relay.address().port}/`]);
  const [received, time] = report.split(' ').map(Number);
  if (received !== BYTES) throw new Error(`the upload failed: ${report}`);
  return time;
}

const [http1, http2] = [[], []];
for (let round = 0; round < 5; round++) {
  http1.push(await seconds('--http1.1'));
  http2.push(await seconds('--http2'));
}
const [one, two] = [median(http1), median(http2)];
console.log(`HTTP/1.1 ${one.toFixed(2)} s, HTTP/2 ${two.toFixed(2)} s: ${(two / one).toFixed(2)} times as long`);
process.exit(0);
