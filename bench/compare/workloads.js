// What is measured, and against whom.
import { LARGE_SITE_FILES, SMALL_FILES, times, USERS } from './fixtures.js';
import { apache, CLIENT_CORE, caddy, nginx, nodePeer, ocsigen, ozoned } from './servers.js';

const STATIC = '<static dir="www"/>';
const ONE = { paths: ['/1k.txt'], file: 'www/1k.txt' };

const everyone = {
  ozoned: () => ozoned(),
  'bare Node': () => nodePeer('bare'),
  nginx: () => nginx(),
  Caddy: () => caddy(),
  sirv: () => nodePeer('sirv'),
  '@fastify/static': () => nodePeer('fastify'),
  Ocsigen: () => ocsigen(),
};

const BROWSER = {
  'user-agent': 'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8',
  'accept-encoding': 'gzip, deflate, br, zstd',
  'accept-language': 'en-GB,en;q=0.9,fr;q=0.8',
  referer: 'https://www.example.org/articles/2026/a-long-title',
  cookie: 'session=4f1c2d9a7b6e5f3c8d0a1b2c3d4e5f60; theme=dark',
  'sec-ch-ua-platform': '"Linux"',
  'sec-fetch-dest': 'document',
  'sec-fetch-mode': 'navigate',
  'sec-fetch-site': 'same-origin',
};

/** A workload against nginx, Caddy and one of the bare Node servers. */
function amongFour({ bare = 'bare', ...workload }) {
  const { tls } = workload;
  const proxy = (upstream) => `<host><revproxy to="http://127.0.0.1:${upstream}"/></host>`;
  const contestants = {
    ozoned: (upstream) => ozoned(upstream && proxy(upstream), { tls, loads: upstream && ['revproxy'] }),
    'bare Node': (upstream) => nodePeer(bare, { tls, upstream }),
    nginx: (upstream) => nginx({ tls, upstream }),
    Caddy: (upstream) => caddy({ tls, upstream }),
  };
  return { ...ONE, ...workload, contestants };
}

const PROXIED = { bare: 'proxy', warmUp: 12, upstream: () => nginx({ core: CLIENT_CORE }) };

const askingFor = async (paths, server) => Object.assign(await server, { paths });

export const manyHosts = (count) => times(count, (n) => `<host hostfilter="h${n}.test">${STATIC}</host>`).join('');

/** `file` is what the first of `paths` must give. `warmUp` is the seconds that a server on Node gets at least. `upstream` starts a server whose port the contestants are given. */
export const WORKLOADS = {
  h2: amongFour({ title: "A browser's requests: HTTP/2, 1 KiB", tls: 'h2', headers: BROWSER, warmUp: 6 }),
  h2proxy: amongFour({ title: 'The same through a reverse proxy', tls: 'h2', headers: BROWSER, ...PROXIED }),
  tls: amongFour({ title: "A browser's headers: HTTP/1.1 over TLS, 1 KiB", tls: 'http/1.1', headers: BROWSER }),
  site: amongFour({
    title: '30,000 files of 16 KiB at random',
    paths: times(LARGE_SITE_FILES, (n) => `/site/${n % 100}/${n}.txt`),
    file: 'www/site/0/0.txt',
    bare: 'disk',
    warmUp: 12,
  }),
  connect: amongFour({ title: 'A new connection for each request', headers: { connection: 'close' } }),
  handshake: amongFour({
    title: 'A new TLS connection for each request, by processor time',
    tls: 'http/1.1',
    headers: BROWSER,
    handshakes: true,
    warmUp: 25,
  }),
  small: {
    title: '1 KiB file, plain HTTP/1.1',
    ...ONE,
    contestants: everyone,
  },
  medium: {
    title: '100 KiB file',
    paths: ['/100k.txt'],
    file: 'www/100k.txt',
    contestants: everyone,
  },
  large: {
    title: '10 MiB file',
    paths: ['/10m.txt'],
    file: 'www/10m.txt',
    // In a short round, the slower servers would complete no response.
    stretch: 3,
    contestants: everyone,
  },
  many: {
    title: '10,000 small files at random',
    paths: times(SMALL_FILES, (n) => `/many/${n % 100}/${n}.txt`),
    file: 'www/many/0/0.txt',
    warmUp: 6,
    contestants: everyone,
  },
  gzip: {
    title: '100 KiB of text, gzip',
    paths: ['/100k.txt'],
    file: 'www/100k.txt',
    headers: { 'accept-encoding': 'gzip' },
    contestants: {
      ozoned: () =>
        ozoned(`<host>${STATIC}<deflate compress="only"><type>text/*</type></deflate></host>`, {
          loads: ['deflatemod'],
        }),
      nginx: () => nginx({ gzip: true }),
      Caddy: () => caddy({ gzip: true }),
    },
  },
  proxy: amongFour({ title: 'Reverse proxy, 1 KiB', ...PROXIED }),
  users: {
    title: '~user page, 1,000 users with 10 rules',
    paths: times(USERS, (n) => `/~u${n}/page.txt`),
    file: 'home/u0/public_html/page.txt',
    warmUp: 25,
    contestants: {
      ozoned: () => ozoned('<host><userdirs/></host>', { loads: ['userconf'] }),
      Apache: apache,
    },
  },
  hosts: {
    title: 'Last of 1,000 hosts',
    ...ONE,
    headers: { host: 'h999.test' },
    contestants: { ozoned: () => ozoned(manyHosts(1000)), 'one site': everyone.ozoned },
  },
  sites: {
    title: 'Last of 1,000 sibling sites',
    ...ONE,
    contestants: {
      ozoned: () =>
        askingFor(
          ['/s999/1k.txt'],
          ozoned(`<host>${times(1000, (n) => `<site path="s${n}">${STATIC}</site>`).join('')}</host>`),
        ),
      'one site': everyone.ozoned,
    },
  },
  log: {
    title: 'Access log on',
    ...ONE,
    contestants: {
      ozoned: () => ozoned(`<logdir>logs</logdir><host>${STATIC}</host>`, { log: 'json' }),
      'log off': everyone.ozoned,
    },
  },
};
