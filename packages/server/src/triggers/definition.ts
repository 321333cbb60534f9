import type { Locale } from '@sojourn/serializer/internal';
import { isCodeText, packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { MapsArgument } from '@sojourn/serializer/protocol';
import type { CodeText } from '../model/visitor.js';
import { unreadable } from '../store/failures.js';

/** All that `setTrigger` was given. Catalogs and backups keep it, each under its own version. */
export interface TriggerDefinition {
  /** The map whose changes fire it. */
  readonly map: string;
  readonly name: string;
  /** The maps that its function gets. A map may be named twice. */
  readonly maps: readonly string[];
  readonly argument: Exclude<MapsArgument, 'one'>;
  /** Its function's own code, then the code that its captures hold. */
  readonly codes: readonly CodeText[];
  readonly captures: Uint8Array | null;
  /** That of the client which set it, so that it means the same whoever writes. Null is the server's. */
  readonly locale: Locale | null;
}

export function encodeTrigger(definition: TriggerDefinition): Uint8Array {
  const { map, name, maps, argument, codes, captures, locale } = definition;
  const texts = codes.map(({ source, names }) => [source, names]);
  const zone = locale && [locale.timeZone, locale.language];
  return packArray([map, name, maps, argument, captures, texts, zone]);
}

function isTexts(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string');
}

export function decodeTrigger(bytes: Uint8Array): TriggerDefinition {
  const [map, name, maps, argument, captures, texts, zone] = unpackArray(bytes);
  const isDefinition =
    typeof map === 'string' &&
    typeof name === 'string' &&
    isTexts(maps) &&
    (argument === 'array' || isTexts(argument)) &&
    (captures === null || captures instanceof Uint8Array) &&
    Array.isArray(texts) &&
    texts.length > 0 &&
    texts.every(isCodeText) &&
    (zone === null || (isTexts(zone) && zone.length === 2));
  if (!isDefinition) throw unreadable('the definition of a trigger');
  const codes = texts.map(([source, names]) => ({ source, names }));
  const locale = zone && { timeZone: zone[0] as string, language: zone[1] as string };
  return { map, name, maps, argument, codes, captures, locale };
}
