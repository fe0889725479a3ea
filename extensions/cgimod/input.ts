import { randomUUID } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import type { Request } from 'ozoned';

interface Input {
  readonly stream: Readable;
  readonly length: number | undefined;
}

/** The request's body with its length, which a script must be told first. A chunked body waits in a nameless file. */
export async function scriptInput(request: Request): Promise<Input> {
  const { contentLength: length } = request;
  if (length !== undefined || !request.hasBody) return { stream: request.body(), length };
  const path = join(tmpdir(), `ozoned-cgi-${randomUUID()}`);
  const file = await open(path, 'wx+', 0o600);
  request.defer(() => file.close());
  await rm(path);
  for await (const chunk of request.body() as AsyncIterable<Buffer>) await file.appendFile(chunk);
  const stream = file.createReadStream({ start: 0, autoClose: false }).on('error', () => {});
  request.defer(() => stream.destroy());
  return { stream, length: (await file.stat()).size };
}
