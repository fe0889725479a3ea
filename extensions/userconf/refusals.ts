import { type Answer, continueWith, lookUpFile, type Request, stopAll } from 'ozoned';

export const SEE_DOCTOR = 'its owner can run "ozoned doctor" to see why';

/** The answer for a site whose rules cannot be trusted. Visitors are not told what is wrong with them. */
export const CLOSED = stopAll(500, { reason: `this site's configuration file is invalid; ${SEE_DOCTOR}` });

/** Whether the server's account may look names up in a folder. */
export async function canEnter(request: Request, folder: string, base = folder): Promise<boolean> {
  return (await lookUpFile(request, { path: `${folder}/.no-such-file`, base })).kind !== 'refused';
}

/** Continues as if the account did not exist. Its rules are unknown, so its whole home is hidden from later steps. */
export function skipAndHideHome(request: Request, home: string): Answer {
  request.explain?.(`the server cannot enter ${home}, or there is no folder to publish in it`);
  const { settings } = request;
  const hidden = [...settings.hidden, (path: string): boolean => path.startsWith(`${home}/`)];
  return continueWith(request.with({ settings: { ...settings, hidden } }));
}
