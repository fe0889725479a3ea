import { secureSite } from '../http/secure.js';

export const CGI = '<cgi root="bin" dir="@ROOT@/cgi"/>';
export const HEAD = String.raw`printf 'Content-Type: text/plain\n\n'`;

export const sh = (text) => ({ text: `#!/bin/sh\n${text}\n`, mode: 0o755 });
export const ENV = sh(`${HEAD}; env; echo "CWD=$(pwd)"; echo "ARGS=$#"`);

/** A site whose `/bin/a` is a shell script. */
export function scripts(text, { timeout = 600, host = CGI, server = '', files } = {}) {
  return secureSite({
    loads: ['staticmod', 'authbasic', 'extendconfiguration'],
    server: `<extension name="cgimod"><cgitimeout value="${timeout}"/></extension>${server}`,
    host,
    files: { 'cgi/a': sh(text), 'cgi/env': ENV, 'www/page.txt': 'page', ...files },
  });
}
