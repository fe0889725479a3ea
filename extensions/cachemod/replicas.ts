import type { ServerContext } from 'ozoned';
import { storeOf } from 'ozoned/toolkit';
import type { ResponseStore } from './store.js';

const TOPIC = 'cachemod:forget';

type Forget = (url: string) => Promise<unknown>;

/**
 * Extends `forget` to the other replicas, if there are any. A message names no `<cache>`, and each drops the URL: during
 * a rolling update, replicas need not number their caches alike.
 */
export function acrossReplicas(forget: Forget, store: ResponseStore, context: ServerContext): Forget {
  const { replicas } = storeOf(context);
  if (!replicas) return forget;
  replicas.subscribe(
    TOPIC,
    (url) => store.remove(url),
    () => store.clear(),
  );
  // A message that is lost shows as a gap to all subscribers, when the outage ends.
  return (url) => Promise.all([forget(url), replicas.publish(TOPIC, url).catch(() => {})]);
}
