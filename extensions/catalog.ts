// Written by `npm run generate` from the extensions' declarations. Do not edit.
// biome-ignore-all format: one line for each extension

/** The tags of each built-in, so that the server imports only the extensions in use. */
export const TAGS: Readonly<Record<string, readonly string[]>> = {
  accesscontrol: ['if', 'iffound', 'ifnotfound', 'forbidden', 'notfound', 'drop', 'nextsite', 'nexthost', 'stop', 'clientcert', 'allow-forward-for', 'allow-forward-proto'],
  acmemod: ['acme'],
  appmod: ['app'],
  authbasic: ['authbasic'],
  authsession: ['authsession'],
  cachemod: ['cache'],
  cgimod: ['cgi', 'fastcgi', 'php'],
  cors: ['cors'],
  deflatemod: ['deflate'],
  extendconfiguration: ['listdirs', 'followsymlinks', 'defaultindex', 'hidefile', 'forbidfile', 'charset', 'contenttype', 'uploaddir', 'maxuploadfilesize'],
  outputfilter: ['outputfilter', 'requestheader', 'securityheaders', 'sethttpcode'],
  presentmod: ['present'],
  ratelimit: ['ratelimit', 'shed'],
  redirectmod: ['redirect', 'respond'],
  redismod: [],
  revproxy: ['revproxy', 'authrequest'],
  rewritemod: ['rewrite'],
  staticmod: ['static', 'accel'],
  statusmod: ['health', 'metrics'],
  throttlemod: ['throttle'],
  userconf: ['userdirs', 'userconf', 'requirelogin', 'userapp'],
};

/** The tags that read users' files. Those are compiled while the server is serving, which is too late to load anything. */
export const TAGS_FOR_USERS: readonly string[] = ['userdirs', 'userconf', 'requirelogin', 'userapp'];

/** The built-ins that have a tag which may stand in a user's file. */
export const USER_SAFE: readonly string[] = ['accesscontrol', 'authbasic', 'cors', 'deflatemod', 'extendconfiguration', 'outputfilter', 'redirectmod', 'rewritemod', 'staticmod', 'userconf'];
