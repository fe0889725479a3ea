// The configuration, its files, and the requests for them with their right answers.
import { randomBytes, randomInt } from 'node:crypto';
import { write } from '../harness.js';
import { content, digest } from './content.js';

export const NAME = 'endurance.test';
const [FILES, USERS] = [200, 20];
// Too large for the file cache, so that each download holds a descriptor.
const LARGE = content('large', 400_000);

export function writeSite({ httpPort, tlsPort, authority, redis, upstreams }) {
  for (let n = 0; n < FILES; n++) write({ [`www/${n}.txt`]: content(`file ${n}`) });
  for (let n = 0; n < USERS; n++) {
    write({
      [`home/u${n}/public_html/page.txt`]: content(`user ${n}`),
      [`home/u${n}/.ocsigen`]: '<rewrite regexp="alias/.*" url="page.txt"/>',
    });
  }
  const proxy = `<revproxy to="${upstreams.map(({ port }) => `127.0.0.1:${port}`).join(' ')}"/>`;
  write({
    'www/large.bin': LARGE,
    'www/php/index.php': `<?php echo $_GET['id'], ' ', hash('sha256', file_get_contents('php://input'));`,
    'ozoned.conf': `<ocsigen><server>
  <port>127.0.0.1:${httpPort}</port><port protocol="HTTPS">127.0.0.1:${tlsPort}</port>
  <workers>2</workers><datadir>data</datadir><logdir>log</logdir>
  <extension name="*"/>
  <extension name="redismod"><redis url="redis://127.0.0.1:${redis.port}"/></extension>
  <host hostfilter="${NAME}">
    <acme ${authority.attributes} redirect="false"/>
    <site path="proxy"><ratelimit requests="100000" seconds="1"/>${proxy}</site>
    <site path="cached"><cache size="256KiB">${proxy}</cache></site>
    <site path="php"><php dir="www/php" address="unix:fpm.sock"/></site>
    <userdirs homes="home"/>
    <static dir="www"/>
  </host>
</server></ocsigen>`,
  });
}

function upload(method, path, prefix = '') {
  const body = randomBytes(randomInt(1, 30_000));
  return { method, path, body, expected: Buffer.from(prefix + digest(body)) };
}

const proxied = (path) => ({ path, expected: content(path) });

/** Each kind of request: its share of the load, and a function from a unique number to a request. */
export const WORK = {
  file: [8, (_, n = randomInt(FILES)) => ({ path: `/${n}.txt`, expected: content(`file ${n}`) })],
  'large file': [1, () => ({ path: '/large.bin', expected: LARGE })],
  'missing file': [1, (id) => ({ path: `/missing/${id}`, status: 404 })],
  "user's page": [6, (id, n = randomInt(USERS)) => ({ path: `/~u${n}/alias/${id}`, expected: content(`user ${n}`) })],
  proxy: [4, (id) => proxied(`/proxy/${id}`)],
  'slow proxy': [2, (id) => proxied(`/proxy/slow/${id}`)],
  // A proxy may not repeat a POST that meets a closing upstream, so that one could be lost by right.
  'proxied upload': [2, (id) => upload('PUT', `/proxy/${id}`)],
  PHP: [4, (id) => upload('POST', `/php/?id=${id}`, `${id} `)],
  'cached page': [5, () => proxied(`/cached/${randomInt(8)}`)],
  'new cached page': [2, (id) => proxied(`/cached/new/${id}`)],
  purge: [1, () => upload('PUT', `/cached/${randomInt(8)}`)],
  'abandoned download': [1, (id) => ({ path: randomInt(2) ? '/large.bin' : `/proxy/slow/${id}`, abandons: true })],
};
