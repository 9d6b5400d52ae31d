import { TallystickError } from '../common/errors.js'
import type { Store } from './store.js'

function refuse(): Promise<never> {
  return Promise.reject(new TallystickError('STORE_DENIED', 'The past of a store cannot be changed.'))
}

/** A store with another one's name, that shows `view` and takes no change. */
export function readOnly({ location, reportsProgress }: Store, view: Pick<Store, 'read' | 'list'>): Store {
  return {
    location,
    reportsProgress,
    listsSlowly: true,
    read: (...call) => view.read(...call),
    list: (...call) => view.list(...call),
    write: refuse,
    delete: refuse,
  }
}
