// Typical sites, each written for nginx and for ozoned, must answer alike. Needs nginx and php-fpm.
import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { check, finish, root, write } from '../bench/harness.js';
import { observe, PHP, phpFpm, startBoth, upstream } from './support/side-by-side.js';

const [web, live, fpm] = await Promise.all([upstream('web'), upstream('live'), phpFpm()]);

const PAGES = ['index.html', 'news.html', 'news/first.html', 'guide/index.html', 'gone.html', 'down.html', 'lib/a.js'];
write({
  ...Object.fromEntries(PAGES.map((name) => [`www/${name}`, name])),
  'www/lib/a.js.gz': gzipSync('compressed in advance'),
  'vault/é+1.pdf': 'a private report',
  'php/index.php': PHP,
  'php/dav.php': PHP,
  'php/secret/key.txt': 'key',
});

const NGINX_PROXY = `proxy_http_version 1.1;
  proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $connection_upgrade;
  proxy_set_header Host $host; proxy_set_header X-Forwarded-Proto $scheme;
  proxy_set_header X-Real-IP $remote_addr; proxy_set_header X-Forwarded-For $remote_addr;`;
const REAL_IP = '<requestheader header="X-Real-IP" dest="$r(address)"/>';
const REPORT = `x-accel-redirect=${encodeURIComponent('/vault/%C3%A9+1.pdf')}`;
const CHUNKED = { 'transfer-encoding': 'chunked' };

/** A request is its status, its method and path, and perhaps its headers and the `bytes` of a body. */
const sites = {
  'sockets.test': {
    nginx: `${NGINX_PROXY}
      location /feed { proxy_pass http://${live}; }
      location /old/ { proxy_pass http://${live}/; }
      location /slow/ { proxy_pass http://${web}; proxy_read_timeout 300ms; }
      location / { proxy_pass http://${web}; proxy_hide_header X-Debug; }`,
    ozoned: `${REAL_IP}
      <site path="feed" slash="optional"><revproxy to="${live}"/></site>
      <site path="old"><revproxy to="${live}" strip="true"/></site>
      <site path="slow"><revproxy to="${web}" timeout="300ms"/></site>
      <revproxy to="${web}"/>
      <outputfilter header="X-Debug" remove="true"/>`,
    requests: [
      [101, 'WS /feed?topic=1'],
      [200, 'GET /feed?topic=1'],
      [101, 'WS /old/socket?a'],
      [301, 'GET /old'],
      [504, 'GET /slow/?wait=2000'],
      [200, 'GET /a%2Fb/%40c?x-debug=1&x-kept=1', { 'x-real-ip': '192.0.2.1' }],
    ],
  },
  'uploads.test': {
    nginx: `${NGINX_PROXY} client_max_body_size 100k;
      location /upload { client_max_body_size 1g; proxy_pass http://${web}; }
      location /vault/ { internal; alias ${root}/vault/; }
      location / { proxy_pass http://${web}; }`,
    ozoned: `${REAL_IP}<maxrequestbodysize>100k</maxrequestbodysize>
      <site path="upload"><maxrequestbodysize>1G</maxrequestbodysize><revproxy to="${web}"/></site>
      <revproxy to="${web}"/>
      <accel path="/vault" dir="vault"/>`,
    requests: [
      [200, 'POST /upload', { bytes: 10e6 }],
      [200, 'PUT /upload/1', { bytes: 10e6, ...CHUNKED }],
      [413, 'POST /login', { bytes: 110e3, connection: 'keep-alive' }],
      [200, `GET /report?${REPORT}&content-disposition=attachment`],
      [206, `GET /report?${REPORT}`, { range: 'bytes=2-8' }],
      [404, 'GET /report?x-accel-redirect=/vault/none'],
    ],
  },
  'cache.test': {
    nginx: `${NGINX_PROXY} root ${root}/www; error_page 502 /down.html;
      location = /down.html {}
      location /dead/ { proxy_pass http://unix:${root}/none.sock; }
      location / { proxy_pass http://${web}; proxy_cache cache; proxy_cache_valid 200 1h; }`,
    ozoned: `${REAL_IP}<static code="502" dest="www/down.html" always="true"/>
      <site path="dead"><revproxy to="unix:none.sock"/></site>
      <cache ttl="1h"><revproxy to="${web}"/></cache>`,
    requests: [
      [200, 'GET /twice'],
      [200, 'GET /twice'],
      [200, 'GET /twice?set-cookie=a'],
      [200, 'GET /twice?set-cookie=a'],
      [502, 'POST /dead/'],
    ],
  },
  'pages.test': {
    nginx: `root ${root}/www; error_page 404 /gone.html;
      location /lib/ { gzip_static on; expires 1h; }
      location = /who { default_type application/json; add_header X-Content-Type-Options nosniff; return 200 '"$host"'; }
      location /moved/ { return 301 https://$host$request_uri; }
      location /probe/ { return 444; }
      location / { try_files $uri $uri.html $uri/ =404; }`,
    ozoned: `<site path="lib"><static dir="www/lib" precompressed="true" cache="1h"/></site>
      <respond suburl="who" type="application/json">"$r(host)"</respond>
      <redirect suburl="moved/.*" dest="https://$r(host)$r(path)?$r(query)"/>
      <site path="probe"><drop/></site>
      <static dir="www" extensions="html"/>
      <static code="404" dest="www/gone.html"/>`,
    requests: [
      [200, 'GET /news'],
      [200, 'GET /news/first?a'],
      [301, 'GET /guide'],
      [404, 'GET /nowhere'],
      [200, 'GET /lib/a.js', { 'accept-encoding': 'gzip' }],
      [200, 'POST /who'],
      [301, 'GET /moved/a%20b?c'],
      [301, 'GET /moved/a'],
      ['ECONNRESET', 'GET /probe/'],
    ],
  },
  'php.test': {
    nginx: String.raw`root ${root}/php; client_max_body_size 20m; add_header X-Robots-Tag none always;
      location ^~ /secret/ { return 404; }
      location /vault/ { internal; alias ${root}/vault/; }
      location ~ \.php(/|$) {
        include /etc/nginx/fastcgi.conf; fastcgi_split_path_info ^(.+?\.php)(.*)$;
        fastcgi_param PATH_INFO $fastcgi_path_info; fastcgi_param APP cloud; fastcgi_pass ${fpm};
      }
      location / { try_files $uri /index.php$is_args$args; }`,
    ozoned: `<maxrequestbodysize>20M</maxrequestbodysize>
      <outputfilter header="X-Robots-Tag" dest="none" always="true"/>
      <site path="secret"><notfound/></site>
      <php dir="php" address="${fpm}"><setenv var="APP" val="cloud"/></php>
      <accel path="/vault" dir="vault"/>`,
    requests: [
      [200, 'GET /posts/1?page=2'],
      [404, 'GET /secret/key.txt'],
      [200, 'PUT /dav.php/%C3%A9%20%23/.hidden', { bytes: 10e6, authorization: 'Basic YTpi' }],
      [200, 'PUT /dav.php/a.php', { bytes: 1e6, ...CHUNKED }],
      [200, 'PROPFIND /dav.php/'],
      [404, 'GET /index.php?accel=/vault/none'],
    ],
  },
};

const { nginx, ozoned } = await startBoth(sites);

await check('the sites load without a warning', () => assert.doesNotMatch(ozoned.output, /\.conf:\d+/));

for (const [host, { requests }] of Object.entries(sites)) {
  for (const [status, line, headers] of requests) {
    await check(`${host}: ${line}`, async () => {
      const expected = await observe(nginx, host, line, headers);
      assert.equal(expected.status, status);
      assert.deepEqual(await observe(ozoned, host, line, headers), expected);
    });
  }
}
finish();
