// Runs the same sites on nginx and on ozoned, over the same upstreams, php-fpm and files, and describes their responses.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { gunzipSync } from 'node:zlib';
import { WebSocket, WebSocketServer } from 'ws';
import { freePort, root, start, startOzoned, startServer, until, write } from '../../bench/harness.js';

const FORWARDED = ['host', 'x-real-ip', 'x-forwarded-for', 'x-forwarded-proto', 'x-accel-mapping', 'cookie', 'proxy'];
const COMPARED =
  /^(access-control-|x-(?!accel-)|content-(encoding|range|disposition)|cache-control|set-cookie|referrer-)/;

/** A PHP script that reports what it got. */
export const PHP = `<?php
  if (isset($_GET['accel'])) header('X-Accel-Redirect: ' . $_GET['accel']);
  header('Content-Type: application/json');
  foreach (['SCRIPT_NAME', 'PATH_INFO', 'REQUEST_URI', 'QUERY_STRING', 'REQUEST_METHOD', 'HTTP_AUTHORIZATION', 'APP'] as $name)
    echo $_SERVER[$name] ?? '', ' | ';
  echo md5(file_get_contents('php://input'));`;

/**
 * Starts an upstream that reports what it got, also over a WebSocket, and returns its address. The query's `status` and
 * `wait` (in milliseconds) shape the response, and any parameter with a hyphen in its name becomes a header.
 */
export async function upstream(name) {
  const report = ({ method, url, headers }) => [name, method, url, ...FORWARDED.map((key) => headers[key])].join(' | ');
  const calls = new Map();
  const server = http.createServer((request, response) => {
    const query = new URL(request.url, 'http://upstream').searchParams;
    const hash = createHash('md5');
    request.on('data', (chunk) => hash.update(chunk));
    request.on('end', () => {
      const key = request.headers['user-agent'] + report(request);
      calls.set(key, (calls.get(key) ?? 0) + 1);
      const headers = Object.fromEntries([...query].filter(([header]) => header.includes('-')));
      response.writeHead(Number(query.get('status') ?? 200), { 'content-type': 'text/plain', ...headers });
      const body = `${report(request)} | ${hash.digest('hex')} | call ${calls.get(key)}`;
      setTimeout(() => response.end(body), Number(query.get('wait')));
    });
  });
  new WebSocketServer({ server }).on('connection', (socket, request) =>
    socket.on('message', (data) => socket.send(`${report(request)} | ${data}`)),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

/** Starts php-fpm and returns its address. */
export async function phpFpm() {
  const socket = `${root}/fpm.sock`;
  write({
    'fpm.conf': `[global]\nerror_log = ${root}/fpm.log\n[check]\nlisten = ${socket}\nlisten.mode = 0666\npm = static\npm.max_children = 2\n`,
  });
  const name = fs.readdirSync('/usr/sbin').find((file) => /^php-fpm[\d.]*$/.test(file)) ?? 'php-fpm';
  const fpm = start([name, '--nodaemonize', '--allow-to-run-as-root', '--fpm-config', `${root}/fpm.conf`]);
  await until('php-fpm to listen', () => {
    assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
    return fs.existsSync(socket);
  });
  return `unix:${socket}`;
}

/** Starts both servers. `sites` maps a host name to the inside of its `server` (`nginx`) and its `<host>` (`ozoned`). */
export async function startBoth(sites) {
  const port = await freePort();
  const all = Object.entries(sites);
  const servers = all.map(([name, site]) => `server { listen 127.0.0.1:${port}; server_name ${name}; ${site.nginx} }`);
  write({
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; events {}
      http {
        include /etc/nginx/mime.types; access_log off; absolute_redirect off;
        ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind}-temp;`).join(' ')}
        proxy_cache_path cache keys_zone=cache:1m;
        map $http_upgrade $connection_upgrade { default upgrade; '' close; }
        ${servers.join('\n')}
      }`,
  });
  const hosts = all.map(([name, site]) => `<host hostfilter="${name}">${site.ozoned}</host>`);
  const [nginx, ozoned] = await Promise.all([
    startServer(['nginx', '-p', root, '-e', 'stderr', '-c', 'nginx.conf'], port),
    startOzoned(hosts.join('\n'), { loads: ['*'] }),
  ]);
  return { nginx, ozoned };
}

/** Sends `METHOD /path`, where the method `WS` opens a WebSocket, and returns what should be alike on both servers. */
export async function observe({ port }, host, line, { bytes, ...own } = {}) {
  const [method, path] = line.split(' ');
  const headers = { host, 'user-agent': `client of ${port}`, ...own };
  const signal = AbortSignal.timeout(10_000);
  try {
    if (method === 'WS') {
      const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`, { headers });
      await once(socket, 'open', { signal });
      socket.send('hello');
      const [data] = await once(socket, 'message', { signal });
      socket.close();
      return { status: 101, body: String(data) };
    }
    const request = http.request({ host: '127.0.0.1', port, method, path, headers, signal, agent: false });
    request.on('error', () => {}).end(bytes && Buffer.alloc(bytes, 'abc'));
    const [response] = await once(request, 'response');
    return describe(response, Buffer.concat(await response.toArray()), host);
  } catch (error) {
    return { status: error.code ?? error.message };
  }
}

function describe({ statusCode: status, headers }, bytes, host) {
  const body = String(headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes);
  const seen = { status };
  if (headers.location) seen.location = new URL(headers.location, `http://${host}`).href;
  for (const [name, value] of Object.entries(headers)) if (COMPARED.test(name)) seen[name] = String(value);
  // Each server has its own pages for errors and redirects, and its own name for JavaScript's type.
  if (status >= 300 && (body === '' || /<html/i.test(body) || headers.location)) return seen;
  const type = body && headers['content-type']?.replace(/;.*/, '').replace('application/javascript', 'text/javascript');
  return { ...seen, type, body };
}
