// Every view. `views/<name>.js` exports `mount(root, context)`, which returns its `unmount`.
// The context is:
//   headsetId, path   the headset, and its API path: `api.post(`${path}/baseline`)`
//   api               lib/api.js
//   messages          lib/messages.js: `messages.on("workload", handler)`; handlers end with the view
//   navigate(name)    go to another view of this headset; a second argument becomes that view's `part`
//   part              what the view should bring into sight, if anything
//   person()          whom the address names, or null. Views `ofPerson` hand it on to each other
//   setPerson(name)   puts them in the address; with `{ isStep: true }`, Back returns to the one before
// A view of `everyHeadset` gets only `api`. A `standalone` one has no header and no link in the menu,
// and gets only `api` while its headset is absent.
export const VIEWS = [
  { name: "overview", title: "Overview", everyHeadset: true },
  { name: "live", title: "Live" },
  { name: "fit", title: "Fit check", ofPerson: true },
  { name: "calibrate", title: "Calibrate" },
  { name: "people", title: "People" },
  { name: "stimuli", title: "Stimuli" },
  { name: "sitting", title: "Sitting", ofPerson: true },
  { name: "trend", title: "Trend", ofPerson: true },
  { name: "home", title: "Home", standalone: true, ofPerson: true },
];
