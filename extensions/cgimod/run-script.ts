import { type Answer, HttpError, type Logger, type Reply, type Request } from 'ozoned';
import type { Script } from 'ozoned/toolkit';
import { type CgiReply, readCgiReply } from './cgi-reply.js';
import { metaVariables, type Variables } from './environment.js';
import { scriptInput } from './input.js';
import { Patience } from './patience.js';

/** One run of a script. */
export interface Call {
  readonly request: Request;
  readonly script: Script;
  readonly variables: Variables;
  readonly input: AsyncIterable<Buffer>;
  /** Takes what the script writes to its standard error. */
  complain(bytes: Buffer): void;
  /** Resolves when nobody will read on: to `true` if the script has answered and may be left to finish its work. */
  readonly unwanted: Promise<boolean>;
}

/** How scripts are run: as a process, or by a FastCGI server. */
export interface Backend {
  readonly timeout: number;
  /** An answer that refuses a script without running it. */
  vet?(script: Script, request: Request): Promise<Answer | undefined>;
  /** Starts the script and returns its output. All that it takes must be released once that is `unwanted`. */
  start(call: Call): Promise<AsyncIterable<Buffer>>;
}

const MAX_COMPLAINT_BYTES = 16 * 1024;

/** Rejects with an `HttpError`. `extra` are variables to set besides the usual ones. */
export async function runScript(
  request: Request,
  script: Script,
  { backend, extra, logger }: { backend: Backend; extra?: Variables; logger: Logger },
): Promise<CgiReply> {
  const { stream, length } = await scriptInput(request);
  const patience = new Patience(backend.timeout);
  let letGo = (): void => {};
  const unwanted = new Promise<boolean>((resolve) => {
    letGo = () => {
      patience.stop();
      resolve(patience.answered && !patience.expired && !request.signal.aborted);
    };
  });
  request.defer(letGo);
  let complained = 0;
  const complain = (bytes: Buffer): void => {
    const text = String(bytes.subarray(0, Math.max(0, MAX_COMPLAINT_BYTES - complained))).trim();
    complained += bytes.length;
    if (text) logger.warn({ script: script.file }, `${script.file}: ${text}`);
  };
  async function* input(): AsyncGenerator<Buffer> {
    for await (const chunk of stream) {
      patience.fed();
      yield chunk as Buffer;
    }
  }
  const variables = { ...metaVariables(request, script, length), ...extra };
  try {
    const output = await backend.start({ request, script, variables, input: input(), complain, unwanted });
    const reply = await readCgiReply(patience.watch(output));
    patience.answered = true;
    // The request may go on to another script, which must not have to wait for this one's slot.
    if ('body' in reply) reply.body.once('close', letGo);
    else letGo();
    return reply;
  } catch (error) {
    letGo();
    if (error instanceof HttpError) throw error;
    throw badGateway(script, (error as Error).message);
  }
}

export function badGateway({ file }: Script, why: string): HttpError {
  return new HttpError(502, undefined, { cause: new Error(`${file}: ${why}`) });
}

/** The response itself, or for a local redirect one that sends the client there. */
export function asRedirect(reply: CgiReply): Reply {
  return 'body' in reply ? reply : { status: 302, headers: { location: reply.localRedirect } };
}
