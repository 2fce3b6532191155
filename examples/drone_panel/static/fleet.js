// Made-up telemetry. Replace this file with your own source.

const TASKS = ["Returning", "South field", "River bank", "Power line", "Access road", "North field"];
const NAMES = ["Alpha", "Bravo", "Charlie", "Delta", "Echo", "Foxtrot"];
const BATTERY_PERCENT = [17, 74, 63, 91, 52, 86];

export function telemetry(timeS, vehicles) {
  return NAMES.map((name, index) => {
    const isFlying = index < vehicles;
    const sway = Math.sin(timeS / 3 + index * 2);
    const gust = isFlying && (Math.floor(timeS / 3) + index) % 3 === 0 ? "▲ Blown off course" : "";
    const batteryPercent = BATTERY_PERCENT[index] - (Math.floor(timeS / 60) % 10);
    return {
      name,
      isFlying,
      task: isFlying ? TASKS[index] : "On the ground",
      alert: batteryPercent < 20 ? "▲ Battery low: land soon" : gust,
      battery: `${batteryPercent} %`,
      height: `${isFlying ? Math.round(90 - index * 10 + 4 * sway) : 0} m`,
      speed: `${(isFlying ? 9 + 2 * sway : 0).toFixed(1)} m/s`,
      heading: `${Math.round(index * 55 + timeS) % 360}°`,
      link: `−${Math.round(58 + index * 3 + 3 * sway)} dBm`,
      satellites: `${14 - (index % 3)}`,
      motors: `${Math.round(46 + index + 2 * sway)} °C`,
      photos: `${40 + index * 17 + Math.floor(timeS / 4)}`,
    };
  });
}
