import type { ServerHttp2Session } from 'node:http2';

/** Makes the function that announces a new value of one of a session's settings, if `wanted` now gives one. */
export function settingUpdater(
  session: ServerHttp2Session,
  name: 'initialWindowSize' | 'maxConcurrentStreams',
  initial: number,
  wanted: () => number,
): () => void {
  let announced = initial;
  let settling = false;
  return function update() {
    const value = wanted();
    // Node ends a session that has more than a few SETTINGS frames unacknowledged.
    if (value === announced || settling || session.destroyed) return;
    [announced, settling] = [value, true];
    session.settings({ [name]: value }, () => {
      settling = false;
      update();
    });
  };
}
