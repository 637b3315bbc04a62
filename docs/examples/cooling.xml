<?xml version="1.0"?>
<opsa-mef>
  <define-fault-tree name="cooling">
    <label>A made-up cooling plant: three pumps, of which two must run.</label>
    <define-gate name="no-cooling">
      <or>
        <gate name="no-power"/>
        <basic-event name="valve"/>
        <atleast min="2">
          <basic-event name="pump-a"/>
          <basic-event name="pump-b"/>
          <basic-event name="pump-c"/>
        </atleast>
      </or>
    </define-gate>
    <define-gate name="no-power">
      <and>
        <basic-event name="grid"/>
        <or>
          <basic-event name="diesel"/>
          <house-event name="diesel-overhaul"/>
        </or>
      </and>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-house-event name="diesel-overhaul"><constant value="false"/></define-house-event>
    <define-parameter name="life" unit="hours"><float value="40000"/></define-parameter>
    <define-parameter name="outages" unit="hours-1"><float value="2e-5"/></define-parameter>
    <define-parameter name="wear">
      <Weibull><parameter name="life"/><float value="1.5"/><float value="0"/><system-mission-time/></Weibull>
    </define-parameter>
    <define-basic-event name="pump-a"><parameter name="wear"/></define-basic-event>
    <define-basic-event name="pump-b"><parameter name="wear"/></define-basic-event>
    <define-basic-event name="pump-c"><parameter name="wear"/></define-basic-event>
    <define-basic-event name="grid">
      <exponential><parameter name="outages"/><system-mission-time/></exponential>
    </define-basic-event>
    <define-basic-event name="diesel"><float value="0.02"/></define-basic-event>
    <define-basic-event name="valve"><float value="1e-4"/></define-basic-event>
  </model-data>
</opsa-mef>
