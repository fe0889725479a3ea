// HTTP/2 against clients that are not Node's. Needs curl, h2load (nghttp2-client) and openssl.
import assert from 'node:assert/strict';
import { check, finish, freePort, run, selfSigned, startOzoned, write } from '../bench/harness.js';

write({
  'www/a.txt': '0123456789',
  'www/big.bin': Buffer.alloc(5e6),
  'home/sample/.ocsigen': '<static dir=""/>',
  'home/sample/public_html/index.html': 'mine',
});
const port = await freePort();
const url = `https://127.0.0.1:${port}`;
const server = await startOzoned(
  String.raw`<port protocol="HTTPS">127.0.0.1:${port}</port>${await selfSigned()}
  <host>
    <userconf regexp="~([^/]*)/(.*)" conf="home/\1/.ocsigen" prefix="~\1" url="\2" localpath="home/\1/public_html"/>
    <static dir="www"/>
  </host>`,
  { loads: ['staticmod', 'userconf'] },
);

const curl = (...args) =>
  run('curl', ['-sS', '--noproxy', '*', '--http2', '--cacert', 'crt', '-w', ' %{http_version} %{http_code}', ...args]);

await check('curl gets a file, a range and a user page', async () => {
  assert.equal(await curl(`${url}/a.txt`), '0123456789 2 200');
  assert.equal(await curl('-r', '2-4', `${url}/a.txt`), '234 2 206');
  assert.equal(await curl(`${url}/~sample/`), 'mine 2 200');
});

await check('curl is answered in HTTP/1.1 on the plain port', async () => {
  assert.equal(await curl(`${server.url}/a.txt`), '0123456789 1.1 200');
});

for (const [count, ...args] of [
  [5000, `${url}/a.txt`],
  [5000, `${url}/~sample/`],
  [200, `${url}/big.bin`],
  [1000, '-H', 'range: bytes=1000000-1099999', `${url}/big.bin`],
]) {
  await check(`h2load ${args.join(' ').replace(url, '')}`, async () => {
    const report = await run('h2load', ['-n', String(count), '-c', '4', '-m', '20', ...args]);
    assert.match(report, /Application protocol: h2/);
    assert.match(report, new RegExp(`${count} succeeded, 0 failed.*\\n.*${count} 2xx`));
  });
}

finish();
