import type { ServerHttp2Session } from 'node:http2';

/** For each setting. Node ends a session that has more than ten SETTINGS frames unacknowledged. */
const MAX_UNACKNOWLEDGED = 3;

/** Makes the function that announces a new value of one of a session's settings, if `wanted` now gives one. */
export function settingUpdater(
  session: ServerHttp2Session,
  name: 'initialWindowSize' | 'maxConcurrentStreams',
  initial: number,
  wanted: () => number,
): () => void {
  let announced = initial;
  let unacknowledged = 0;
  return function update() {
    const value = wanted();
    if (value === announced || unacknowledged === MAX_UNACKNOWLEDGED || session.destroyed) return;
    announced = value;
    unacknowledged++;
    session.settings({ [name]: value }, () => {
      unacknowledged--;
      update();
    });
  };
}
