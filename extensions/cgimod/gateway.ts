import {
  type Answer,
  type Context,
  type Element,
  found,
  HttpError,
  next,
  type Reply,
  type Request,
  retryWith,
  type Step,
  subResult,
} from 'ozoned';
import { readCgiReply } from './cgi-reply.js';
import { metaVariables, type Variables } from './environment.js';
import { scriptInput } from './input.js';
import { Patience } from './patience.js';
import { findScript, type Mapping, type Script } from './script.js';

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

/** The step that `<cgi>` and `<fastcgi>` have in common. */
export async function gatewayStep(
  children: readonly Element[],
  mapping: Mapping,
  backend: Backend,
  context: Context,
): Promise<Step> {
  const extra = Object.fromEntries(context.read(children, { setenv: (element) => readVariable(element, context) }));
  const redirects = new WeakMap<Request, Request>();

  async function run(request: Request, script: Script): Promise<Reply> {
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
      if (text) context.logger.warn({ script: script.file }, `${script.file}: ${text}`);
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
      if ('body' in reply) {
        reply.body.once('close', letGo);
        return reply;
      }
      redirects.set(request, redirected(request, reply.localRedirect));
      letGo();
      return { status: 302, headers: { location: reply.localRedirect } };
    } catch (error) {
      letGo();
      if (error instanceof HttpError) throw error;
      throw new HttpError(502, undefined, { cause: new Error(`${script.file}: ${(error as Error).message}`) });
    }
  }

  // A page's function cannot ask for a retry, so a second step looks at what the first has made.
  const answer = subResult(
    await context.compile([
      {
        async handle(request) {
          const script = await findScript(request, mapping);
          if ('kind' in script) return script;
          return (await backend.vet?.(script, request)) ?? found(() => run(request, script));
        },
      },
      {
        filter(request) {
          const target = redirects.get(request);
          return target ? retryWith(target) : next();
        },
      },
    ]),
  );
  return { handle: () => answer };
}

function readVariable(element: Element, context: Context): [string, string] {
  const { var: name, val } = context.attributes(element, { var: { required: true }, val: { required: true } });
  if (!/^[A-Za-z_]\w*$/.test(name)) throw new Error(`"${name}" is not the name of a variable`);
  return [name, val];
}

function redirected(request: Request, url: string): Request {
  const kept = Object.entries(request.headers).filter(
    ([name]) => !/^(content-.*|transfer-encoding|expect)$/.test(name),
  );
  const get = request.with({ method: request.method === 'HEAD' ? 'HEAD' : 'GET', headers: Object.fromEntries(kept) });
  try {
    return get.withUrl(url);
  } catch {
    // `withUrl` would blame the client.
    throw new Error(`it redirects to the malformed URL ${JSON.stringify(url)}`);
  }
}
