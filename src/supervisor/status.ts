import type { Outcome } from './control-socket.js';
import type { Generation } from './generation.js';
import type { Supervisor } from './supervisor.js';

/** What `ozoned status` prints. It is `ok` if a worker of the current generation answers. */
export async function describeStatus({ current, draining, input, urls, failure }: Supervisor): Promise<Outcome> {
  const generations = [...(current ? [current] : []), ...draining.generations];
  const workers = (await Promise.all(generations.map((one) => describeWorkers(one, one === current)))).flat();
  const ok = workers.some(({ serves }) => serves);
  const lines = [
    `${ok ? 'Running' : 'Running, but no worker serves,'} on ${input.file}: pid ${process.pid}, up ${Math.round(process.uptime())} s`,
    ...urls.map((url) => `  ${url}`),
    ...workers.map(({ line }) => `  ${line}`),
    ...(failure ? [`The last reload failed:\n${failure}`] : []),
  ];
  return { ok, text: lines.join('\n') };
}

function describeWorkers(generation: Generation, current: boolean): Promise<{ serves: boolean; line: string }[]> {
  return Promise.all(
    Array.from(generation.workers, async (worker) => {
      const status = await worker.status();
      const serving = generation.serving.has(worker);
      const state = serving ? 'serving' : current ? 'starting or leaving' : 'draining';
      const load = status
        ? `${status.connections} connections, ${status.requests} requests, ${Math.round(status.rss / 1e6)} MB`
        : 'not answering';
      return {
        serves: serving && !!status,
        line: `worker ${worker.pid}: generation ${generation.number}, ${state}, ${load}`,
      };
    }),
  );
}
