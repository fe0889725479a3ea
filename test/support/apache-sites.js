/**
 * Sites with `.htaccess` files, and what Apache 2.4 answers for them. The tests hold the rules that `ozoned doctor`
 * prints to these answers, and checks/userdirs/apache.js holds Apache itself to them.
 *
 * `@` stands for the site's path, and `HOME` for its home. A request is `[METHOD] PATH [LOGIN] [Header:value]`, from
 * 127.0.0.1. An answer is the status, and then the file sent or the redirect's target.
 */
import { createHash } from 'node:crypto';

const LOGIN = 'AuthType Basic\nAuthName "R&D <club>"\nAuthUserFile HOME/.htpasswd\n';
const FILES =
  'index.html start.html lost.html a.txt a.bak a.log a.png blog/a.html blog/index.html club/index.html club/a.txt club/a.bak club/open/a.txt club/deep/a.txt list/a.txt'.split(
    ' ',
  );

export const SITES = {
  table: {
    '': `Options +Indexes\nDirectoryIndex start.html\nErrorDocument 404 @/lost.html\nErrorDocument 403 @/start.html
Redirect 301 @/old @/new\nRedirect @/away/ http://example.org/x/\nRedirectMatch permanent ^@/(\\d+)\\.htm$ @/year/$1
RedirectMatch 404 /deep\nHeader set X-Test "a & b"\nAddType text/x-log .log
<Files "*.bak">\nRequire all denied\n</Files>\nRewriteEngine On\nRewriteRule ^news/(.*) blog/$1`,
    answers: {
      '/': '200 start.html',
      '/nope': '404 lost.html',
      '/old': '301 @/new',
      '/old/a.html': '301 @/new/a.html',
      '/old?x': '301 @/new?x',
      '/older': '404 lost.html',
      '/away/b?c=d': '302 http://example.org/x/b?c=d',
      '/2020.htm?q': '301 @/year/2020?q',
      '/club/deep/a.txt': '404',
      '/a.bak': '403 start.html',
      '/club/a.bak': '403 start.html',
      '/news/a.html?x=1': '200 blog/a.html',
      '/news/': '200',
      '/list/': '200',
      '/a.log': '200 a.log content-type:text/x-log',
      '/a.txt': '200 a.txt x-test:a & b',
    },
  },
  login: {
    'club/': `${LOGIN}Require valid-user\n<Files a.bak>\nRequire all granted\n</Files>`,
    'club/open/': 'Require all granted',
    'club/deep/': 'Require user bob',
    '': 'RewriteEngine on\nRewriteRule ^short$ club/a.txt [L]',
    answers: {
      '/a.txt': '200',
      '/club/': '401',
      '/club/a.txt': '401',
      '/club/a.txt ann': '200 club/a.txt',
      '/club/a.txt eve': '401',
      '/club/a.bak': '200',
      '/club/open/a.txt': '200',
      '/club/deep/a.txt': '401',
      '/club/deep/a.txt ann': '401',
      '/club/deep/a.txt bob': '200',
      '/short': '401',
      '/short ann': '200 club/a.txt',
    },
  },
  addresses: {
    'blog/': 'Order Deny,Allow\nDeny from all\nAllow from 10.1 127.0.0.0/255.0.0.0',
    'list/': 'Order allow,deny\nAllow from all\nDeny from 127.',
    'club/': 'order deny,allow\ndeny from all\n<FilesMatch "\\.(bak|png)$">\nallow from all\n</FilesMatch>',
    'club/open/': 'Allow from all',
    'club/deep/': 'Require all granted',
    '': '<Files a.log>\nOrder allow,deny\n</Files>\n<Files a.png>\n<RequireAll>\nRequire all granted\nRequire not ip 127.0.0.1\n</RequireAll>\n</Files>\n<Files a.txt>\nRequire ip 10.0.0.0/8\nRequire local\n</Files>',
    answers: {
      '/blog/a.html': '200',
      '/list/a.txt': '403',
      '/club/a.txt': '403',
      '/club/a.bak': '200',
      '/club/open/a.txt': '200',
      '/club/deep/a.txt': '403',
      '/a.log': '403',
      '/a.png': '403',
      '/a.txt': '200',
    },
  },
  satisfy: {
    'club/': `${LOGIN}Require valid-user\nOrder deny,allow\nDeny from all\nAllow from 10.0.0.0/8\nSatisfy any`,
    'club/open/': 'Satisfy Any\nAllow from all',
    'blog/': `${LOGIN}<RequireAny>\nRequire ip 127.0.0.1\nRequire valid-user\n</RequireAny>`,
    'list/': `${LOGIN}<RequireAll>\nRequire ip 10.0.0.1\nRequire valid-user\n</RequireAll>`,
    answers: {
      '/club/a.txt': '401',
      '/club/a.txt ann': '200',
      '/club/open/a.txt': '200',
      '/blog/a.html': '200',
      '/list/a.txt ann': '403',
    },
  },
  limits: {
    'club/': `${LOGIN}<Limit GET POST>\nrequire user ann\nrequire user carl\n</Limit>`,
    'blog/': '<LimitExcept GET>\nOrder deny,allow\nDeny from all\n</LimitExcept>',
    'list/': '<Limit POST>\nRequire all denied\n</Limit>',
    '': `${LOGIN}<Files index.html>\nRequire valid-user\n</Files>`,
    answers: {
      '/club/a.txt': '401',
      'HEAD /club/a.txt': '401',
      '/club/a.txt ann': '200',
      '/club/a.txt bob': '401',
      '/blog/a.html': '200',
      'HEAD /blog/a.html': '200',
      'POST /blog/a.html': '403',
      '/list/a.txt': '200',
      'POST /list/a.txt': '403',
      '/': '401',
      '/ ann': '200 index.html',
      '/a.txt': '200',
    },
  },
  wordpress: {
    '': 'ErrorDocument 404 @/lost.html',
    'blog/': `# BEGIN WordPress\n<IfModule mod_rewrite.c>\nRewriteEngine On\nRewriteRule .* - [E=HTTP_AUTHORIZATION:%{HTTP:Authorization}]
RewriteBase @/blog/\nRewriteRule ^index\\.html$ - [L]\nRewriteCond %{REQUEST_FILENAME} !-f\nRewriteCond %{REQUEST_FILENAME} !-d
RewriteRule . @/blog/index.html [L]\n</IfModule>\n# END WordPress`,
    'club/':
      'RewriteEngine On\nRewriteCond %{REQUEST_FILENAME} -s [OR]\nRewriteCond %{REQUEST_FILENAME} -d\nRewriteRule ^.*$ - [NC,L]\nRewriteRule ^.*$ index.html [NC,L]',
    'list/': 'FallbackResource @/list/a.txt',
    answers: {
      '/blog/2020/hello/?p=1': '200 blog/index.html',
      '/blog/a.html': '200 blog/a.html',
      '/blog/': '200 blog/index.html',
      '/nope': '404 lost.html',
      '/club/x/y': '200 club/index.html',
      '/club/a.txt': '200 club/a.txt',
      '/list/x': '200 list/a.txt',
    },
  },
  rewrites: {
    '': `RewriteEngine On\nRewriteBase @/\nRewriteCond %{HTTP_REFERER} !^$\nRewriteCond %{HTTP_REFERER} !^https?://example\\.org/ [NC]
RewriteRule \\.(png|jpe?g)$ - [F,NC]\nRewriteRule (^|/)deep(/|$) - [F]\nRewriteCond %{QUERY_STRING} (^|&)debug=\nRewriteRule ^ - [F]
RewriteCond %{REQUEST_METHOD} ^(TRACK|DELETE)\nRewriteRule .* - [F]\nRewriteRule ^find/([^/]+)$ a.txt?q=$1 [R=301,QSA,L]\nRewriteRule ^drop$ a.txt? [R,L]\nRewriteRule ^keep/(.*)$ http://example.org/$1 [R=307,L]
RewriteCond %{HTTPS} off\nRewriteCond %{REQUEST_URI} ^@/safe/\nRewriteRule ^ https://example.org%{REQUEST_URI} [R=301,L]
RewriteCond %{REQUEST_FILENAME} !-d\nRewriteCond %{REQUEST_FILENAME}\\.html -f\nRewriteRule ^(.*)$ $1.html [L]`,
    'list/': 'RewriteEngine On\nRewriteRule .* a.txt [L]',
    answers: {
      '/a.png': '200',
      '/a.png Referer:http://EXAMPLE.org/': '200',
      '/a.png Referer:http://example.net/': '403',
      '/club/deep/a.txt': '403',
      '/a.txt?x&debug=1': '403',
      '/find/x': '301 @/a.txt?q=x',
      '/find/x?y=1': '301 @/a.txt?q=x&y=1',
      'DELETE /a.txt': '403',
      '/drop?x': '302 @/a.txt',
      '/keep/a/b?c': '307 http://example.org/a/b?c',
      '/safe/a?b': '301 https://example.org@/safe/a?b',
      '/start': '200 start.html',
      '/blog/a?x': '200 blog/a.html',
      '/nope': '404',
      '/list/x?debug=1': '200 list/a.txt',
    },
  },
  windows: {
    '': '<IfModule mod_authz_core.c>\r\n<FilesMatch "(^#.*#|\\.(bak|log)|~)$|^\\.(?!well-known)">\r\n\tRequire all \\\r\n denied\r\n</FilesMatch>\r\n</IfModule>\r\n',
    'club/':
      '<IfModule !mod_authz_core.c>\r\nAllow from all\r\n</IfModule>\r\n<IfVersion >= 2.4>\r\nREQUIRE all denied\r\n</IfVersion>',
    'a & "b" é/': 'Deny from all',
    'blog/': 'Redirect 301 @/blog http://example.org/b',
    answers: {
      '/a.bak': '403',
      '/a.log': '403',
      '/a.txt': '200',
      '/club/a.txt': '403',
      '/a%20&%20%22b%22%20%C3%A9/x': '403',
      '/blog/a.html?x': '301 http://example.org/b/a.html?x',
    },
  },
};

/** The files of a home. Each page holds its own name, and each login is its own password. */
export function filesOf({ answers: _, ...folders }, name, home) {
  const hash = (login) => `${login}:{SHA}${createHash('sha1').update(login).digest('base64')}\n`;
  return Object.fromEntries([
    ['.htpasswd', ['ann', 'bob'].map(hash).join('')],
    ...FILES.map((file) => [`public_html/${file}`, file]),
    ...Object.entries(folders).map(([folder, text]) => [
      `public_html/${folder}.htaccess`,
      text.replaceAll('@', `/~${name}`).replaceAll('HOME', home),
    ]),
  ]);
}

/** The indented lines that follow a sentence of `ozoned doctor`. */
export const blockAfter = (sentence, output) =>
  new RegExp(`^  ${sentence}.*\\n((    .*\\n)*)`, 'm').exec(output)?.[1] ?? '';

/** Makes each request of `answers`, and gives its answer in as much detail as is expected. */
export async function answersOf(origin, name, answers) {
  const actual = {};
  for (const [request, expected] of Object.entries(answers)) {
    const [, method = 'GET', path, login, header, value] =
      /^(?:([A-Z]+) )?(\S+)(?: ([a-z]+))?(?: ([\w-]+):(.*))?$/.exec(request);
    const headers = {
      ...(login && { authorization: `Basic ${btoa(`${login}:${login}`)}` }),
      ...(header && { [header]: value }),
    };
    const response = await fetch(`${origin}/~${name}${path}`, { method, headers, redirect: 'manual' });
    const body = await response.text();
    const [, detail, shown] = expected.split(/[ ]/);
    const wanted = shown?.split(':')[0];
    const target = response.headers.get('location')?.replace(origin, '').replace(`/~${name}`, '@');
    const parts = [
      response.status,
      detail && (target ?? body.slice(0, 40)),
      wanted && `${wanted}:${response.headers.get(wanted)?.split(';')[0]}`,
    ];
    actual[request] = parts.filter(Boolean).join(' ');
  }
  return actual;
}
