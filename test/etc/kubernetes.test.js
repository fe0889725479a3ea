import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { StatefulSet } from 'kubernetes-models/apps/v1/StatefulSet';
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1/PodDisruptionBudget';
import { ConfigMap } from 'kubernetes-models/v1/ConfigMap';
import { Service } from 'kubernetes-models/v1/Service';
import { createServer } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { read } from '../docs/pages.js';
import { ozoned, PROJECT } from '../support/command.js';
import { tempTree } from '../support/files.js';

const MODELS = { ConfigMap, StatefulSet, PodDisruptionBudget, Service };
const FILES = fs.readdirSync(`${PROJECT}etc/kubernetes`);
const manifest = (kind) => parse(read(`etc/kubernetes/${kind.toLowerCase()}.yaml`));

function validate(data) {
  const model = new MODELS[data.kind](data);
  expect(data.apiVersion).toBe(MODELS[data.kind].apiVersion);
  model.validate();
}

const { template, selector, volumeClaimTemplates } = manifest('StatefulSet').spec;
const [container] = template.spec.containers;
const conf = manifest('ConfigMap').data['ozoned.conf'];
const portNumber = (name) => container.ports.find((port) => port.name === name).containerPort;

/** The configuration, with the image's and the volumes' folders below a temporary one. */
function unpack(text) {
  const root = tempTree({
    'srv/www/index.html': 'home',
    'var/lib/ozoned/': '',
    'run/secrets/redis/password': 'sesame',
  });
  fs.writeFileSync(`${root}/ozoned.conf`, text.replace(/(?<=[">])\/(?=srv|var|run)/g, `${root}/`));
  return root;
}

test.each(FILES)("%s fits Kubernetes' schema", (file) => {
  validate(parse(read(`etc/kubernetes/${file}`)));
});

test.each([
  ['StatefulSet', 'readOnlyRootFilesystem: true', 'readOnlyRootFilesystem: always', /must be boolean/],
  ['Service', 'port: 80', 'prot: 80', /required property port/],
])('the schema of a %s refuses a mistake', (kind, right, wrong, message) => {
  const text = read(`etc/kubernetes/${kind.toLowerCase()}.yaml`).replace(right, wrong);
  expect(() => validate(parse(text))).toThrow(message);
});

// The schemas admit any field that they do not know, but the package's types do not.
test('no field is misspelt', () => {
  const literal = (data) => {
    const module = `kubernetes-models/${data.apiVersion}/${data.kind}`;
    return `import type { I${data.kind} } from '${module}';\nexport default ${JSON.stringify(data)} satisfies I${data.kind};`;
  };
  const sources = Object.fromEntries(Object.keys(MODELS).map((kind) => [`${kind}.ts`, literal(manifest(kind))]));
  sources['wrong.ts'] = sources['StatefulSet.ts'].replace('runAsNonRoot', 'runAsNoRoot');
  const cwd = tempTree({ ...sources, node_modules: { link: `${PROJECT}node_modules` } });
  const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'preserve'];
  const tsc = [`${PROJECT}node_modules/typescript/bin/tsc`, ...flags, ...Object.keys(sources)];
  const { stdout } = spawnSync(process.execPath, tsc, { cwd, encoding: 'utf8' });
  expect(stdout.trim().split('\n')).toEqual([expect.stringMatching(/^wrong\.ts.*runAsNoRoot/)]);
});

test('the manifests refer to each other', () => {
  const selectors = [
    selector.matchLabels,
    manifest('Service').spec.selector,
    manifest('PodDisruptionBudget').spec.selector.matchLabels,
  ];
  expect(selectors).toEqual(Array(3).fill(template.metadata.labels));
  const volume = template.spec.volumes.find(({ configMap }) => configMap?.name === manifest('ConfigMap').metadata.name);
  const { mountPath } = container.volumeMounts.find(({ name }) => name === volume.name);
  expect(container.args).toContain(`${mountPath}/ozoned.conf`);
});

test('<datadir> outlasts its pod', () => {
  const { name } = container.volumeMounts.find(({ mountPath }) => conf.includes(`<datadir>${mountPath}<`));
  expect(volumeClaimTemplates.map(({ metadata }) => metadata.name)).toEqual([name]);
  expect(template.spec.volumes.map((volume) => volume.name)).not.toContain(name);
});

test('a pod turns unready before its ports close, and ends before it is killed', () => {
  const { periodSeconds, failureThreshold } = container.readinessProbe;
  const grace = Number(/grace="(\d+)"/.exec(conf)[1]);
  const shutdown = Number(/<shutdowntimeout>(\d+)/.exec(conf)[1]);
  expect(periodSeconds * failureThreshold).toBeLessThan(grace);
  expect(grace).toBeLessThan(shutdown);
  expect(shutdown).toBeLessThan(template.spec.terminationGracePeriodSeconds);
});

test.each([
  ['as it is', conf],
  ['with redismod', conf.replace(/<!-- To share.*\n([\s\S]*?)-->/, '$1')],
])('"ozoned check" passes the configuration %s', async (name, text) => {
  expect(text === conf).toBe(name === 'as it is');
  expect(await ozoned(['check', '--strict', '-c', 'ozoned.conf'], unpack(text))).toMatchObject({ code: 0 });
});

test('the probes are answered, and the Service reaches the site but not the metrics', async () => {
  const server = await createServer({ xml: read(`${unpack(conf.replace(/ grace="\d+"/, ''))}/ozoned.conf`) });
  onTestFinished(() => server.close());
  const get = (port, path) => server.inject(`http://192.0.2.1:${portNumber(port)}${path}`);
  for (const { httpGet } of [container.readinessProbe, container.livenessProbe])
    expect((await get(httpGet.port, httpGet.path)).body).toBe('ok\n');
  const [{ targetPort }] = manifest('Service').spec.ports;
  expect((await get(targetPort, '/')).body).toBe('home');
  expect((await get(targetPort, '/metrics')).status).toBe(404);
});
