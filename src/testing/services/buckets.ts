/** Creating, describing and changing buckets. */
import type { Cluster } from '../cluster';
import { isBucketName } from '../options';
import { Bucket, type BucketSettings } from '../storage/bucket';
import { Level, LEVEL_NAMES } from '../storage/vbucket';
import { refusal, type HttpReply, type HttpRequest } from './messages';

const MEGABYTE = 1024 * 1024;

const isTrue = (text: string): boolean => text === '1' || text === 'true';

/**
 * The form's fields that have no effect here and are only reported back, each with a function that parses it.
 */
const LISTED: Record<string, (text: string) => unknown> = {
  storageBackend: String,
  compressionMode: String,
  evictionPolicy: String,
  conflictResolutionType: String,
  replicaNumber: Number,
  replicaIndex: isTrue,
  historyRetentionCollectionDefault: isTrue,
  historyRetentionBytes: Number,
  historyRetentionSeconds: Number,
};

/** Returns the settings with the form applied, or the reason to refuse the form. */
function applied(settings: BucketSettings, body: HttpRequest['body']): BucketSettings | string {
  const form = body as Record<string, string | undefined>;
  const listed = { ...settings.listed };
  for (const [name, parse] of Object.entries(LISTED))
    if (form[name] !== undefined) listed[name] = parse(form[name]);
  if (form.ramQuotaMB) listed.quota = { rawRAM: Number(form.ramQuotaMB) * MEGABYTE };
  const maxTtl = Number(form.maxTTL ?? settings.maxTtl);
  const minimumLevel = form.durabilityMinLevel
    ? LEVEL_NAMES.indexOf(form.durabilityMinLevel)
    : settings.minimumLevel;

  if (!(Number(form.ramQuotaMB ?? 100) >= 100)) return 'RAM quota cannot be less than 100 MiB';
  if (![0, 1, 2, 3].includes(Number(form.replicaNumber ?? 0)))
    return 'The number of replicas must be from 0 to 3';
  if (!(Number.isInteger(maxTtl) && maxTtl >= 0)) return 'maxTTL must be a whole number from 0 up';
  if (minimumLevel < 0 || (settings.isEphemeral && minimumLevel > Level.majority))
    return 'The bucket cannot have that durability level';
  if (
    listed.storageBackend !== 'magma' &&
    Object.keys(form).some((name) => name.startsWith('historyRetention'))
  )
    return 'History retention can only be used with Magma';
  return {
    ...settings,
    listed,
    maxTtl,
    minimumLevel,
    canFlush: form.flushEnabled ? isTrue(form.flushEnabled) : settings.canFlush,
  };
}

/**
 * As on the real server, a new bucket has one replica and cannot be flushed, unless the form says otherwise.
 */
export function createBucket({ buckets, nodes, clock }: Cluster, { body }: HttpRequest): HttpReply {
  const { name, bucketType, replicaNumber = 1 } = body;
  if (!isBucketName(name)) return refusal(400, 'A bucket’s name has 1 to 100 letters, digits, _, -, . or %');
  if (buckets.has(name)) return refusal(400, 'Bucket with given name already exists');
  if (bucketType === 'memcached') return refusal(400, 'The test server has no memcached buckets');
  const [replicas, isEphemeral] = [Number(replicaNumber), bucketType === 'ephemeral'];
  const settings = applied(
    { name, collections: [], maxTtl: 0, minimumLevel: 0, canFlush: false, replicas, isEphemeral },
    body,
  );
  if (typeof settings === 'string') return refusal(400, settings);
  buckets.set(name, new Bucket(settings, nodes, clock));
  nodes.revision++;
  return { status: 202, body: {} };
}

/** A new number of replicas is only reported back. On a real server it takes effect at the next rebalance. */
export function updateBucket(bucket: Bucket, { body }: HttpRequest): HttpReply {
  const settings = applied(bucket.settings, body);
  if (typeof settings === 'string') return refusal(400, settings);
  Object.assign(bucket.settings, settings);
  return { body: {} };
}

/** Every field must be present, because the SDK's parser aborts the process if one is missing. */
export function bucketPage({ settings, topology }: Bucket, nodes: object[]): object {
  const { name, isEphemeral } = settings;
  return {
    name,
    uuid: '0'.repeat(32),
    bucketType: isEphemeral ? 'ephemeral' : 'membase',
    storageBackend: isEphemeral ? undefined : 'couchstore',
    quota: { rawRAM: 256 * MEGABYTE },
    replicaNumber: topology.replicas,
    replicaIndex: false,
    maxTTL: settings.maxTtl,
    compressionMode: 'off',
    evictionPolicy: isEphemeral ? 'noEviction' : 'valueOnly',
    conflictResolutionType: 'seqno',
    durabilityMinLevel: LEVEL_NAMES[settings.minimumLevel],
    controllers: settings.canFlush
      ? { flush: `/pools/default/buckets/${encodeURIComponent(name)}/controller/doFlush` }
      : {},
    nodes,
    vBucketServerMap: topology.serverMap,
    ...settings.listed,
  };
}
