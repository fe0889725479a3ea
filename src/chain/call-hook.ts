import { type Answer, checkAnswer } from '../api/answer.js';
import { toReply } from '../response/reply.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import type { CompiledHook } from './hook-table.js';
import type { RequestState } from './state.js';

const HOOK_ANSWERS = new Set(['next', 'found', 'found-stop', 'stop-all', 'close', 'abandon']);

/** Calls a hook's function under its timeout. `onLate` gets a result that comes after that. */
export function callHook(
  { method, timeout }: CompiledHook,
  args: readonly unknown[],
  onLate?: (result: unknown) => void,
): unknown {
  const result = method(...args);
  if (timeout === undefined || !isThenable(result)) return result;
  return new Promise((resolve, reject) => {
    let settle: (value: unknown) => void = resolve;
    const timer = setTimeout(() => {
      settle = onLate ?? settle;
      reject(new Error(`it took longer than its timeout of ${timeout} ms`));
    }, timeout);
    Promise.resolve(result)
      .then((value) => settle(value))
      .catch(reject)
      .finally(() => clearTimeout(timer));
  });
}

const isThenable = (value: unknown): boolean => typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';

/** Calls a request hook, and checks that its point allows what it answers. */
export function askHook(hook: CompiledHook, state: RequestState): Awaitable<Answer> {
  const { response, program } = state;
  // By the last point every host has ended, and with it what its steps found out, such as the client behind a proxy.
  const request = hook.point === 'onPreResponse' ? state.latest : state.request;
  const release = (late: unknown): void => {
    const page = (late as Partial<Extract<Answer, { kind: 'found' }>> | undefined)?.response;
    if (typeof page === 'object') state.own(toReply(page), hook);
  };
  const args = response ? [request, response, program.context] : [request, program.context];
  return andThen(callHook(hook, args, release) as Awaitable<Answer>, (answer) => {
    const { kind } = checkAnswer(answer);
    if (HOOK_ANSWERS.has(kind) || (kind === 'continue-with' && hook.point === 'onRequest')) return answer;
    throw new TypeError(`a hook at ${hook.point} cannot answer "${kind}"`);
  });
}
