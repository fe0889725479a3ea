import { once } from 'node:events';
import http from 'node:http';
import { onTestFinished } from 'vitest';

/** An HTTP server on a Unix socket. By default it answers with what it was asked, and sends the query as headers. */
export async function appAt(path, handler = echo) {
  const server = http.createServer(handler);
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  await once(server.listen(path), 'listening');
  return server;
}

async function echo(req, res) {
  const { url, method, headers } = req;
  for (const [name, value] of new URLSearchParams(url.split('?')[1])) res.appendHeader(name, value);
  res.end(JSON.stringify({ url, method, headers, body: String(Buffer.concat(await req.toArray())) }));
}
