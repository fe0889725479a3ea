import { randomUUID } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { type Answer, HttpError, type Logger, type Reply, type Request } from 'ozoned';
import type { Script } from 'ozoned/toolkit';
import { type CgiReply, readCgiReply } from './cgi-reply.js';
import { metaVariables, type ScriptCall, type Variables } from './environment.js';
import { ScriptTimeout, type TimeLimit } from './script-timeout.js';

/** One run of a script. */
export interface Invocation {
  readonly request: Request;
  readonly script: Script;
  readonly variables: Variables;
  readonly input: AsyncIterable<Buffer>;
  /** Takes what the script writes to its standard error. */
  onStderr(bytes: Buffer): void;
  /** Resolves when no more output will be read: to `true` if the script has responded and may finish its work. */
  readonly released: Promise<boolean>;
}

/** How scripts are run: as a process, or by a FastCGI server. */
export interface Backend {
  readonly timeout: TimeLimit;
  /** The address of the FastCGI server, for the log. */
  readonly server?: string;
  /** An answer that refuses a script without running it. */
  check?(script: Script, request: Request): Promise<Answer | undefined>;
  /** Starts the script and returns its output. Its resources must be freed once `released` resolves. */
  start(invocation: Invocation): Promise<AsyncIterable<Buffer>>;
}

const MAX_STDERR_BYTES = 16 * 1024;

/** Rejects with an `HttpError`. `extra` are variables to set besides the usual ones. */
export async function runScript(
  request: Request,
  script: ScriptCall,
  { backend, extra, logger }: { backend: Backend; extra?: Variables; logger: Logger },
): Promise<CgiReply> {
  const variables = metaVariables(request, script);
  const { stream, length } = await scriptInput(request);
  if (length !== undefined) variables.CONTENT_LENGTH = String(length);
  Object.assign(variables, extra);
  const timeout = new ScriptTimeout(backend.timeout);
  let release = (): void => {};
  const released = new Promise<boolean>((resolve) => {
    release = () => {
      timeout.stop();
      resolve(timeout.headersReceived && !timeout.expired && !request.signal.aborted);
    };
  });
  request.defer(release);
  const warn = (text: string): void => {
    logger.warn({ script: script.file }, `${script.file}: ${text}`);
    request.siteLog?.error(script.file, `${script.file}: ${text}`);
  };
  let stderrBytes = 0;
  const onStderr = (bytes: Buffer): void => {
    const text = String(bytes.subarray(0, Math.max(0, MAX_STDERR_BYTES - stderrBytes))).trim();
    stderrBytes += bytes.length;
    if (text) warn(text);
  };
  async function* input(): AsyncGenerator<Buffer> {
    for await (const chunk of stream) {
      timeout.onInput();
      yield chunk as Buffer;
    }
  }
  function failure(error: unknown): HttpError {
    if (error instanceof HttpError) return error;
    // The error for a name with several addresses has only a code.
    const { message, code } = error as NodeJS.ErrnoException;
    const tell = timeout.headersReceived ? 'error' : 'reason';
    // A system error's message names the server's end of the socket.
    if (!request.signal.aborted) request.siteLog?.[tell](script.file, `${script.file}: ${code ?? message}`);
    const where = backend.server ? `${script.file} on the FastCGI server ${backend.server}` : script.file;
    return new HttpError(timeout.expired ? 504 : 502, undefined, { cause: `${where}: ${message || code}` });
  }
  /** Cuts the body at its `Content-Length`, and names the script in its failures. */
  async function* checked(body: AsyncIterable<Buffer>, { status, headers }: Reply): AsyncGenerator<Buffer> {
    const hasBody = request.method !== 'HEAD' && status !== 204 && status !== 304;
    const announced = hasBody ? Number(headers['content-length']) : Number.NaN;
    let count = 0;
    try {
      for await (const chunk of body) {
        if (count + chunk.length > announced) {
          warn(`it wrote more than its Content-Length of ${announced}; the rest is dropped`);
          if (count < announced) yield chunk.subarray(0, announced - count);
          return;
        }
        count += chunk.length;
        yield chunk;
      }
      if (count < announced) throw new Error(`its body ended after ${count} of its ${announced} bytes`);
    } catch (error) {
      throw failure(error);
    }
  }
  try {
    const output = await backend.start({ request, script, variables, input: input(), onStderr, released });
    const reply = await readCgiReply(timeout.watch(output), checked);
    timeout.headersReceived = true;
    // The request may go on to another script, which must not have to wait for this one's permit.
    if ('body' in reply) reply.body.once('close', release);
    else release();
    return 'body' in reply ? { ...reply, relayed: true } : reply;
  } catch (error) {
    release();
    throw failure(error);
  }
}

/** The response itself, or for a local redirect one that sends the client there. */
export function asRedirect(reply: CgiReply): Reply {
  return 'body' in reply ? reply : { status: 302, headers: { location: reply.localRedirect } };
}

interface Input {
  readonly stream: Readable;
  readonly length: number | undefined;
}

/** The request's body with its length, which a script must be told first. A chunked body is spooled to an unlinked file. */
async function scriptInput(request: Request): Promise<Input> {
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
