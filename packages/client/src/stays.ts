import { WHY_IT_STAYS } from '@sojourn/serializer/internal';

/** Sets the words of the refusal for an instance of `type` that is captured or stored. */
export function explainRefusal(type: { prototype: object }, what: string, advice: string): void {
  Object.defineProperty(type.prototype, WHY_IT_STAYS, { value: [what, advice] });
}

export const USE_A_TRANSACTION =
  'For a visitor that uses several maps, pass them to db.update({ stock, orders }, ' +
  '({ stock, orders }) => ...), or to db.applyTo or db.view if it only reads. ' +
  'A trigger gets them through the second argument of setTrigger.';
