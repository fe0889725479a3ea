// Visits a server as new browsers do: node handshakes.js '{ port, path, headers, seconds }'
// Each connection has SNI, ALPN, Node's own key shares and no session to resume. It makes one request, and is then closed
// by the client. Prints the figures as JSON.
import { once } from 'node:events';
import tls from 'node:tls';

const AT_ONCE = 16;
const { port, path, headers, seconds } = JSON.parse(process.argv[2]);
const fields = Object.entries({ host: 'localhost', ...headers }).map(([name, value]) => `${name}: ${value}\r\n`);
const request = `GET ${path} HTTP/1.1\r\n${fields.join('')}\r\n`;
const options = {
  host: '127.0.0.1',
  port,
  servername: 'localhost',
  ALPNProtocols: ['http/1.1'],
  secureContext: tls.createSecureContext({ ca: [] }),
  // The benchmark has checked the certificate with curl.
  rejectUnauthorized: false,
};

async function visit() {
  const socket = tls.connect(options).setTimeout(30_000, () => socket.destroy(new Error('no answer')));
  socket.setNoDelay().write(request);
  let received = '';
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    received += chunk.toString('latin1');
    const [head, length] = /^.*?content-length: (\d+).*?\r\n\r\n/is.exec(received) ?? [];
    if (head && received.length >= head.length + Number(length)) break;
  }
  await once(socket.end().resume(), 'close');
  if (!received.startsWith('HTTP/1.1 200')) throw new Error('wrong answer');
}

const times = [];
let failed = 0;
const end = performance.now() + seconds * 1000;
await Promise.all(
  Array.from({ length: AT_ONCE }, async () => {
    for (let start = performance.now(); start < end; start = performance.now()) {
      await visit().then(
        () => times.push(performance.now() - start),
        () => failed++,
      );
    }
  }),
);
const p99 = times.sort((a, b) => a - b)[Math.floor(times.length * 0.99)];
console.log(JSON.stringify({ requests: times.length, failed, p99 }));
